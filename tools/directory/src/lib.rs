//! FreeIPA's tokens over LDAP.
