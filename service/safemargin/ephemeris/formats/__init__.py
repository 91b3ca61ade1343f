"""Has a reader for each file format, which yields the header, segments and declared burns."""
