//! Batch jobs: roster, journal and workers.
