//! FreeIPA's web handlers under Apache.

use std::fmt::Write;

use super::{Login, Refusal};
use crate::{Error, Lab, Service};

/// One of the forms under `/ipa/session`.
#[derive(Clone)]
pub struct WebForm {
    handler: &'static str,
    fields: Vec<(&'static str, String)>,
}

impl WebForm {
    /// The login form. For a user with a token, `password` is the password and the code.
    pub fn login(user: &str, password: &str) -> Self {
        Self::new("login_password", [("user", user), ("password", password)])
    }

    /// The form that resynchronises a token.
    pub fn sync(user: &str, password: &str, [first, second]: [&str; 2]) -> Self {
        Self::new(
            "sync_token",
            [
                ("user", user),
                ("password", password),
                ("first_code", first),
                ("second_code", second),
            ],
        )
    }

    /// The form that changes a password; `code` may be empty.
    pub fn change_password(user: &str, old: &str, new: &str, code: &str) -> Self {
        Self::new(
            "change_password",
            [
                ("user", user),
                ("old_password", old),
                ("new_password", new),
                ("otp", code),
            ],
        )
    }

    fn new<const N: usize>(handler: &'static str, fields: [(&'static str, &str); N]) -> Self {
        let filled = fields.into_iter().filter(|(_, value)| !value.is_empty());
        Self {
            handler,
            fields: filled.map(|(name, value)| (name, value.into())).collect(),
        }
    }
}

impl Lab {
    /// Posts a form, and starts Apache first if need be. The login `said` the status and
    /// FreeIPA's own headers.
    pub fn post(&self, form: &WebForm) -> Result<Login, Error> {
        self.start_service(Service::Web)?;
        let mut body = String::new();
        for (name, value) in &form.fields {
            let encoded: String = value.bytes().map(|byte| format!("%{byte:02x}")).collect();
            let _ = write!(
                body,
                "{}{name}={encoded}",
                if body.is_empty() { "" } else { "&" }
            );
        }
        let url = format!("https://ipa.lab.test/ipa/session/{}", form.handler);
        let options = [
            "-sS",
            "--cacert",
            "/etc/ipa/ca.crt",
            "-e",
            "https://ipa.lab.test/ipa",
            "-D-",
            "-o/dev/null",
            "-d@-",
        ];
        let mark = self.mark()?;
        let output = self.client(&[&["curl", &url], &options[..]].concat(), &[], &body)?;
        let timeline = self.timeline_since(&mark)?;

        let header = |name: &str| {
            let mut headers = output
                .stdout
                .lines()
                .filter_map(|line| line.split_once(": "));
            headers
                .find(|(have, _)| have.eq_ignore_ascii_case(name))
                .map(|(_, value)| value.trim())
        };
        let verdict = [
            "X-IPA-Rejection-Reason",
            "X-IPA-TokenSync-Result",
            "X-IPA-Pwchange-Result",
        ]
        .into_iter()
        .find_map(header);
        let has_session =
            header("Set-Cookie").is_some_and(|cookie| cookie.starts_with("ipa_session="));
        let refusal = match verdict {
            _ if output.status != 0 => Some(Refusal::Unreachable),
            Some("ok") => None,
            None if has_session => None,
            Some("invalid-password" | "invalid-credentials") => {
                let user = form.fields.iter().find(|(name, _)| *name == "user");
                let user = user.map(|(_, user)| user.as_str());
                Some(Refusal::of_kdc(&timeline, user).unwrap_or(Refusal::Credentials))
            }
            Some("password-expired") => Some(Refusal::PasswordExpired),
            Some("user-locked") => Some(Refusal::Locked),
            Some("policy-error") => Some(Refusal::Policy),
            _ => Some(Refusal::Other),
        };
        let shown = output
            .stdout
            .lines()
            .filter(|line| line.starts_with("HTTP/") || line.starts_with("X-IPA-"));
        let said = shown
            .chain(output.stderr.lines())
            .collect::<Vec<_>>()
            .join("\n");
        Ok(Login::new(refusal, &said, timeline))
    }
}
