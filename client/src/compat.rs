//! Earlier names and types, for programs that were written against them.
#![allow(deprecated)]

pub use bdisk_receiver::compat::{Assembler, Desk, Pile};
use bdisk_receiver::{ReceiverSettings, RequestId};

use crate::inline::InlineClient;

/// A client on the caller's thread.
#[deprecated(note = "renamed to `InlineClient`")]
pub type Node = InlineClient;

/// Names an open request.
#[deprecated(note = "renamed to `RequestId`")]
pub type Ticket = RequestId;

/// The limits and the policy of a receiver.
#[deprecated(note = "renamed to `ReceiverSettings`")]
pub type DeskSettings = ReceiverSettings;
