"""The agent runs at an operator, beside its own data, and takes part in private sessions."""
