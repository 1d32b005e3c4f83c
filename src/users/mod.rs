//! Reading a user's account, finding a user, and erasing one.

pub mod account;
pub mod actor;
pub mod erasure;
pub mod lookup;
