"""Delivers posts to each kind of receiver: a webhook, Apprise's services and Alertmanager."""
