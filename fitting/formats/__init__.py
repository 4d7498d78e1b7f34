"""One file per format: bytes to and from plain records. No physics, no JAX."""
