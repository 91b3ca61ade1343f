"""The status of each conjunction over its updates, the board, and the webhook."""
