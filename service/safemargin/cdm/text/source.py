from safemargin.decoding import GZIP_MAGIC, chunks_of, decode, normalized, unpacked

__all__ = ["GZIP_MAGIC", "chunks_of", "decode", "normalized", "unpacked"]
