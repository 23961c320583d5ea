"""The cases of scripts/check-reading. Each is a function that takes a `Scene`, and raises `Failure` if a reader is let down."""
