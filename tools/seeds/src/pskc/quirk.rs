//! Ways of writing PSKC that we read and `ipa-otptoken-import` does not.

/// A spelling that the importer refuses or misreads. Writing the token anew removes it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Quirk {
    NotRfc,
    BlanksFirst,
    SecondKey,
    Pbkdf2Layout,
    UnnamedKey,
    Cipher,
    Mac,
    Padding,
    EncodedNumber,
    NoId,
    AlgorithmUri,
    PinPolicy,
    Transactions,
    KeyUsage,
    StrayTime,
    DateBlanks,
    DateWithoutZone,
    SuiteSpelling,
    CommentInSecret,
    SecretEncoding,
    DriftInSeconds,
}

impl Quirk {
    /// Whether the importer takes the token and gets it wrong, rather than refusing it.
    pub fn is_misread(self) -> bool {
        matches!(
            self,
            Self::DateWithoutZone
                | Self::SuiteSpelling
                | Self::CommentInSecret
                | Self::SecretEncoding
                | Self::DriftInSeconds
        )
    }

    /// The rule's name, and what the importer does.
    pub fn describe(self) -> (&'static str, &'static str) {
        match self {
            Self::NotRfc => ("layout", "reads only RFC 6030's namespace and KeyPackage"),
            Self::BlanksFirst => ("layout", "refuses spaces before the XML declaration"),
            Self::SecondKey => ("layout", "reads only the first key of a package"),
            Self::Pbkdf2Layout => (
                "encryption",
                "does not find PBKDF2 parameters written this way",
            ),
            Self::UnnamedKey => ("encryption", "loads no key unless the file names one"),
            Self::Cipher => (
                "encryption",
                "does not know this cipher, or this name for it",
            ),
            Self::Mac => ("encryption", "cannot check this kind of MAC"),
            Self::Padding => ("encryption", "takes only PKCS#7 padding"),
            Self::EncodedNumber => ("number", "reads numbers only as decimal text"),
            Self::NoId => ("id", "needs an Id on each key"),
            Self::AlgorithmUri => ("type", "does not know this name for the algorithm"),
            Self::PinPolicy => ("policy", "refuses a PINPolicy"),
            Self::Transactions => ("policy", "refuses a NumberOfTransactions"),
            Self::KeyUsage => ("policy", "refuses a KeyUsage other than OTP"),
            Self::StrayTime => ("time", "refuses a Time other than 0"),
            Self::DateBlanks => ("dates", "refuses spaces around a date"),
            Self::DateWithoutZone => (
                "dates",
                "takes a date without a zone for the server's local time",
            ),
            Self::SuiteSpelling => (
                "hash",
                "does not see the hash here, and silently stores SHA-1",
            ),
            Self::SecretEncoding => ("secret", "reads a secret only as base64"),
            Self::DriftInSeconds => (
                "time",
                "takes a drift only as a whole number of steps, and this one is in seconds",
            ),
            Self::CommentInSecret => ("secret", "cuts the secret short at the comment within it"),
        }
    }
}
