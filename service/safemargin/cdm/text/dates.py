from safemargin.dates import parse_date

__all__ = ["parse_date"]
