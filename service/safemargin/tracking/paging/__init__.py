"""Decides what is worth a post, and delivers the posts to their receivers."""
