"""Trial-wise estimation and decoding."""
