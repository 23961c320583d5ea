//! Broadcast schedules and cache policies.
