"""Decides what is worth a post, words it, and works through each receiver's queue."""
