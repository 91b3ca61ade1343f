from tests.support.secured import secured

__all__ = ["secured"]
