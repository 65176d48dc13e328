//! Find, open and program hardware keys.
