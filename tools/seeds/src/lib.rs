//! Seed files in and out: PSKC, CSV and otpauth.
