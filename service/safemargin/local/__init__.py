"""Runs safemargin on one machine: `init` and `up`, the local broker, made-up CDMs and the demo."""
