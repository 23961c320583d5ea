//! What bdisk puts on air.
