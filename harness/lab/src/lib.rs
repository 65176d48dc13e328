//! A FreeIPA lab's life cycle, logins and faults.
