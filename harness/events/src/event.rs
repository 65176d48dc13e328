//! One log line, understood.

use jiff::Timestamp;

/// Something that a part of the stack logged.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Event {
    /// When.
    pub time: Timestamp,
    /// Who logged it.
    pub party: Party,
    /// The process, where the log names it.
    pub pid: Option<u32>,
    /// What it says.
    pub fact: Fact,
    /// The line itself.
    pub line: String,
}

/// A part of the stack.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
#[non_exhaustive]
pub enum Party {
    /// A Kerberos or LDAP client, PAM and SSSD included.
    Client,
    /// `krb5kdc`.
    Kdc,
    /// `ipa-otpd`.
    Otpd,
    /// 389 Directory Server.
    Directory,
    /// A RADIUS server.
    Radius,
    /// The lab's agent.
    Lab,
}

/// What a line says.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Fact {
    /// A client sent a request to a KDC.
    #[non_exhaustive]
    ClientSent {
        /// Over TCP rather than UDP.
        tcp: bool,
        /// No answer had come since it last sent.
        retry: bool,
    },
    /// The KDC decided on a request.
    #[non_exhaustive]
    KdcVerdict {
        /// Such as `ISSUE` or `PREAUTH_FAILED`.
        status: String,
        /// The client's principal.
        client: String,
    },
    /// A preauthentication module refused.
    #[non_exhaustive]
    PreauthFailure {
        /// Such as `otp`.
        module: String,
        /// The KDC's words.
        reason: String,
    },
    /// A KDC worker recognised a request that it already has.
    KdcRepeat,
    /// `ipa-otpd` took a step for a principal.
    #[non_exhaustive]
    Otpd {
        /// Whose login it is.
        principal: String,
        /// Such as `request received` or `bind end`.
        step: String,
        /// What follows the step, such as `Invalid credentials`.
        detail: String,
    },
    /// A simple bind began.
    #[non_exhaustive]
    Bind {
        /// The directory's number for the connection.
        connection: u64,
        /// The number of the operation on it.
        operation: u64,
        /// Who binds.
        dn: String,
    },
    /// A bind ended.
    #[non_exhaustive]
    BindResult {
        /// As in [`Fact::Bind`].
        connection: u64,
        /// As in [`Fact::Bind`].
        operation: u64,
        /// The LDAP result code.
        code: u32,
    },
    /// The lab's RADIUS server received a request.
    #[non_exhaustive]
    RadiusReceived {
        /// The attributes that it logged, by name.
        attributes: Vec<(String, String)>,
    },
    /// The lab started an `ipa-otpd` for a KDC worker.
    #[non_exhaustive]
    OtpdServes {
        /// The process id of `ipa-otpd`.
        otpd: u32,
        /// That of the worker.
        worker: u32,
    },
    /// The lab interfered, as the text says.
    Interference(String),
    /// A line of no other kind.
    Other,
}
