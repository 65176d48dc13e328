//! What the title of a column says.

use super::Field::{self, *};
use super::Purpose;
use super::cells::heading;

/// What a title may mean.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Title {
    /// The first of these that the values fit.
    Fields(&'static [Field], Rank),
    /// Words that decide nothing, such as a department.
    Remark,
    /// Numbers, codes or dates that decide nothing, such as a telephone number.
    Figure,
    RowNumber,
    /// Nothing that is known, though a word of it may point to a field.
    Unknown(Option<Field>),
}

/// How surely a title names its field.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Rank {
    Sure,
    /// Only if the values fit, and no surer column has the field.
    Likely,
}

impl Title {
    pub fn of(text: &str, purpose: Purpose) -> Self {
        if ["#", "№"].contains(&text) {
            return Self::RowNumber;
        }
        let words = words(text);
        if words.is_empty() || text.len() > 100 {
            return Self::Unknown(None);
        }
        let whole = heading(text);
        let listed = |list: &str, key: &str| list.split(' ').any(|entry| entry == key);
        let named = |key: &str| {
            let found = NAMES.iter().find(|(_, _, titles)| listed(titles, key));
            found.map(|&(fields, rank, _)| Self::Fields(fields, rank))
        };
        match (whole.as_str(), purpose) {
            ("key" | "tokenkey" | "otpkey", Purpose::Seeds) => {
                return Self::Fields(&[Secret], Rank::Likely);
            }
            ("id", Purpose::Owners) => return Self::Fields(&[Id], Rank::Likely),
            ("tokenid" | "keyid", Purpose::Batch) => return Self::Fields(&[Serial], Rank::Likely),
            (whole, _) if listed(FIGURES, whole) => return Self::Figure,
            _ => {}
        }
        // `Token Serial Number` and `Time Step (s)` say no more than `serial` and `time step`.
        let core: String = (words.iter().filter(|word| !listed(FILLERS, word)))
            .map(String::as_str)
            .collect();
        let any = |list: &str| words.iter().any(|word| listed(list, word)) || listed(list, &whole);
        let pointer = POINTERS.iter().find(|(_, stems)| {
            stems.split(' ').any(|stem| {
                words
                    .iter()
                    .any(|word| word == stem || stem.len() > 4 && word.contains(stem))
            })
        });
        let pointer = pointer.map(|&(field, _)| field);
        let decisive = pointer.is_some_and(|field| field != User);
        named(&whole)
            .or_else(|| named(&core))
            .unwrap_or_else(|| match () {
                () if listed(ROW_NUMBERS, &whole) => Self::RowNumber,
                () if !decisive && any(FIGURES) => Self::Figure,
                () if !decisive && any(REMARKS) => Self::Remark,
                () => Self::Unknown(pointer),
            })
    }
}

/// The words of a title in lower case, split at punctuation and within `camelCase`.
fn words(text: &str) -> Vec<String> {
    let mut spaced = String::new();
    let mut after_lower = false;
    for c in text.chars().take(100) {
        if after_lower && c.is_uppercase() || !c.is_alphanumeric() {
            spaced.push(' ');
        }
        spaced.extend(c.to_lowercase().filter(|c| c.is_alphanumeric()));
        after_lower = c.is_lowercase();
    }
    let spaced = format!(" {spaced} ")
        .replace("yubi key", "yubikey")
        .replace(" s n ", " sn ");
    spaced.split_whitespace().map(Into::into).collect()
}

const NAMES: &[(&[Field], Rank, &str)] = &[
    (
        &[User],
        Rank::Sure,
        "user users username login logins uid userid userlogin loginname loginid \
        logon logonname userlogonname samaccountname accountname benutzername anmeldename",
    ),
    (
        &[User],
        Rank::Likely,
        "upn userprincipalname principal principalname kerberosprincipal \
        krbprincipalname account owner holder assignee assignedto benutzer",
    ),
    (
        &[Serial],
        Rank::Sure,
        "serial serials serialnumber serialno serialnr serialnum sn snr \
        tokenserial keyserial seriennummer numérodesérie",
    ),
    (
        &[Serial],
        Rank::Likely,
        "key token yubikey fob keynumber keyno tokennumber tokenno",
    ),
    (&[Id], Rank::Sure, "tokenid keyid uniqueid ipatokenuniqueid"),
    (
        &[Secret],
        Rank::Sure,
        "secret secretkey seed seedkey sharedsecret",
    ),
    (&[Secret], Rank::Likely, "hexkey keyhex base32key keybase32"),
    (&[Type, Software], Rank::Sure, "type tokentype otptype"),
    (&[Type, Software], Rank::Likely, "kind mode"),
    (
        &[Digits],
        Rank::Sure,
        "digits digit otplen otplength length codelength responselength",
    ),
    (&[Counter], Rank::Sure, "counter eventcounter"),
    (
        &[Step],
        Rank::Sure,
        "step timestep interval timeinterval period timeperiod",
    ),
    (
        &[Factor],
        Rank::Sure,
        "counterstep counterorstep intervalorevent movingfactor",
    ),
    // multiOTP calls the type the algorithm.
    (
        &[Hash, Type],
        Rank::Sure,
        "hash hashlib hashfunction hashalgorithm hashalgo hashtype algorithm algo \
        hmac digest",
    ),
    (&[Manufacturer], Rank::Sure, "manufacturer vendor maker"),
    (&[Model], Rank::Sure, "model"),
    (&[Model], Rank::Likely, "product productname"),
    (
        &[Expires],
        Rank::Sure,
        "expires expiry expirydate expiration expirationdate enddate validuntil notafter",
    ),
    (&[Software], Rank::Sure, "software issoftware soft"),
    (&[Name], Rank::Sure, "fullname displayname"),
    (
        &[Name],
        Rank::Likely,
        "name employeename staffname cn commonname gecos",
    ),
    (
        &[FirstName],
        Rank::Sure,
        "firstname givenname forename vorname",
    ),
    (
        &[LastName],
        Rank::Sure,
        "lastname surname familyname nachname",
    ),
    (
        &[Email],
        Rank::Sure,
        "email mail emailaddress mailaddress workemail primaryemail",
    ),
];

/// Words that add nothing to a title.
const FILLERS: &str = "token otp oath hotp totp key yubikey device hardware ipa freeipa number no nr \
    num of the value in s sec secs seconds hex base32 base64 hmac current present next initial";

/// Words that point to a field, in a title that is not known. The first that has one counts.
const POINTERS: &[(Field, &str)] = &[
    (Serial, "serial serien sn"),
    (Secret, "secret seed"),
    (Digits, "digit len length"),
    (Step, "step interval period"),
    (Counter, "counter factor"),
    (Hash, "hash sha algorithm algo suite"),
    (User, "user login logon account owner"),
    (Serial, "key token yubikey fob"),
];

const ROW_NUMBERS: &str =
    "no nr num number row rowno rownumber line item index pos lfdnr slno srno sno";

const FIGURES: &str = "phone telephone tel mobile fax pager extension ext employee emp staff personnel \
    student badge payroll cost costcenter costcentre zip postal postcode room floor desk building gid \
    uidnumber gidnumber guid objectguid sid objectsid objectid ipauniqueid date created changed modified \
    updated lastlogon lastlogontimestamp pwdlastset accountexpires useraccountcontrol whencreated \
    whenchanged order po invoice lot batch box qty quantity price ticket year firmware personalnummer";

const REMARKS: &str = "note notes comment comments remark remarks description department dept \
    division team group groups unit company organization organisation office location site city \
    state country address street title job role position manager supervisor status enabled active \
    disabled locked initials middle dn distinguishedname objectclass shell home realm resolver \
    usertype accounttype colour color language abteilung standort bemerkung";
