//! Reaching a server, inside verified TLS or over its socket, and logging in.

use std::path::{Path, PathBuf};
use std::time::Duration;
use std::{fs, io};

use keyrig_token::SecretText;
use ldap3::{Ldap, LdapConnAsync, LdapConnSettings, LdapError, LdapResult, StdStream};
use native_tls::{Certificate, Protocol, TlsConnector};
use tokio::net::TcpStream;
use url::Url;

use super::Dn;
use super::config::HostConfig;
use super::connection::describe;
use crate::Error;

/// Where the directory is and who logs in. With nothing set, it is the enrolled host's server,
/// the host's CA certificate and the caller's Kerberos ticket.
#[derive(Clone, Debug, Default)]
pub struct Connector {
    uri: Option<String>,
    ca_file: Option<PathBuf>,
    base: Option<String>,
    login: Option<(String, SecretText)>,
}

impl Connector {
    /// A connector with nothing set.
    pub fn new() -> Self {
        Self::default()
    }

    /// Names the server: `ldaps://`, `ldap://` (always with StartTLS) or `ldapi://`.
    pub fn uri(mut self, uri: &str) -> Self {
        self.uri = Some(uri.into());
        self
    }

    /// Trusts the certificates in this file, and no others.
    pub fn ca_file(mut self, path: impl Into<PathBuf>) -> Self {
        self.ca_file = Some(path.into());
        self
    }

    /// Names the suffix, which is otherwise the server's default one.
    pub fn base(mut self, dn: &str) -> Self {
        self.base = Some(dn.into());
        self
    }

    /// Logs in by a simple bind. `who` is a DN or a user's name.
    pub fn simple_bind(mut self, who: &str, password: SecretText) -> Self {
        self.login = Some((who.into(), password));
        self
    }

    /// The DN or name of a login by password.
    pub(crate) fn bind_name(&self) -> Option<&str> {
        self.login.as_ref().map(|(who, _)| who.as_str())
    }

    /// The server, and the suffix if it is known without asking the server.
    pub(super) fn endpoint(&self) -> Result<(Endpoint, Option<String>), Error> {
        let folder = HostConfig::folder();
        let (uri, base) = match &self.uri {
            Some(uri) => (uri.clone(), self.base.clone()),
            None => {
                let config = HostConfig::read(&folder)?;
                (config.uri, self.base.clone().or(config.base))
            }
        };
        let url = parse(&uri)?;
        let host_ca = Some(folder.join("ca.crt")).filter(|path| path.exists());
        let tls = match url.scheme() {
            "ldapi" => None,
            _ => Some(tls(self.ca_file.clone().or(host_ca).as_deref(), &uri)?),
        };
        Ok((Endpoint { url, tls }, base))
    }

    pub(super) fn password(&self) -> Option<&SecretText> {
        self.login.as_ref().map(|(_, password)| password)
    }
}

/// A server's address, and the TLS set-up that all connections to it share.
pub(super) struct Endpoint {
    pub url: Url,
    pub tls: Option<TlsConnector>,
}

impl Endpoint {
    /// Opens a connection on which nobody is logged in.
    pub async fn dial(&self) -> Result<Ldap, Error> {
        self.in_time(async {
            let mut settings = LdapConnSettings::new();
            if let Some(tls) = &self.tls {
                settings = settings
                    .set_connector(tls.clone())
                    .set_starttls(true)
                    .set_std_stream(StdStream::Tcp(self.socket().await?.into_std()?));
            }
            drive(settings, &self.url).await
        })
        .await?
        .map_err(|error| match error {
            LdapError::NativeTLS { .. } | LdapError::LdapResult { .. } => Error::Tls {
                uri: self.url.to_string(),
                cause: error.to_string(),
            },
            LdapError::Io { source } => self.unreachable(source),
            _ => self.unreachable(error),
        })
    }

    /// Logs in with a DN and its password, or else as whoever runs this program.
    pub async fn log_in(
        &self,
        mut ldap: Ldap,
        login: Option<(&Dn, &SecretText)>,
    ) -> Result<Ldap, Error> {
        let (who, answer) = match login {
            // With no password a simple bind succeeds, as nobody.
            Some((_, password)) if password.expose().is_empty() => {
                return Err(Error::invalid("a password", "", "give the password"));
            }
            Some((dn, password)) => {
                let bind = ldap.simple_bind(dn.as_str(), password.expose());
                (dn.as_str(), self.in_time(bind).await?)
            }
            None if self.tls.is_none() => {
                let bind = ldap.sasl_external_bind();
                ("this process", self.in_time(bind).await?)
            }
            None => return self.kerberos(ldap).await,
        };
        self.accepted(who, &answer.map_err(|error| self.unreachable(error))?)?;
        Ok(ldap)
    }

    pub fn accepted(&self, who: &str, answer: &LdapResult) -> Result<(), Error> {
        match answer.rc {
            0 => Ok(()),
            _ => Err(Error::Login {
                uri: self.url.to_string(),
                who: who.into(),
                cause: describe(answer),
            }),
        }
    }

    pub async fn socket(&self) -> io::Result<TcpStream> {
        let usual = if self.url.scheme() == "ldaps" {
            636
        } else {
            389
        };
        let stream = TcpStream::connect(format!(
            "{}:{}",
            self.host(),
            self.url.port().unwrap_or(usual)
        ))
        .await?;
        // Requests are pipelined, and Nagle's algorithm would hold each back for the one before.
        stream.set_nodelay(true)?;
        Ok(stream)
    }

    pub fn host(&self) -> &str {
        self.url.host_str().unwrap_or_default()
    }

    /// Limits the whole of `work`: `ldap3` would time only the first round of a SASL bind.
    pub async fn in_time<T>(&self, work: impl Future<Output = T>) -> Result<T, Error> {
        let silent = |_| self.unreachable(format!("no answer in {} s", TIMEOUT.as_secs()));
        tokio::time::timeout(TIMEOUT, work).await.map_err(silent)
    }

    pub fn unreachable(&self, cause: impl ToString) -> Error {
        Error::Unreachable {
            uri: self.url.to_string(),
            cause: cause.to_string(),
        }
    }

    #[cfg(not(feature = "gssapi"))]
    async fn kerberos(&self, _: Ldap) -> Result<Ldap, Error> {
        Err(Error::Kerberos {
            uri: self.url.to_string(),
            cause: "this program was built without the gssapi feature".into(),
        })
    }
}

/// Starts the task that carries a connection's requests.
pub(super) async fn drive(settings: LdapConnSettings, url: &Url) -> Result<Ldap, LdapError> {
    let (connection, ldap) = LdapConnAsync::from_url_with_settings(settings, url).await?;
    tokio::spawn(connection.drive());
    Ok(ldap)
}

fn parse(uri: &str) -> Result<Url, Error> {
    let suits = |url: &Url| {
        matches!(url.scheme(), "ldap" | "ldaps" | "ldapi")
            && url.host_str().is_some_and(|host| !host.is_empty())
    };
    match Url::parse(uri) {
        // Whatever stands before the @ may be a password.
        _ if uri.contains('@') => Err(Error::unsuitable(
            "the LDAP URI",
            "names a user",
            "pass --bind-dn and --bind-password-file",
        )),
        Ok(url) if suits(&url) => Ok(url),
        _ => Err(Error::invalid(
            "an LDAP URI",
            uri,
            "write ldaps://HOST[:PORT], ldap://HOST[:PORT] or ldapi://SOCKET, with %2F for each / of the socket",
        )),
    }
}

fn tls(ca_file: Option<&Path>, uri: &str) -> Result<TlsConnector, Error> {
    let mut builder = TlsConnector::builder();
    builder.min_protocol_version(Some(Protocol::Tlsv12));
    if let Some(path) = ca_file {
        let refuse = |cause| Error::File {
            path: path.into(),
            cause,
        };
        let bytes = fs::read(path).map_err(|error| refuse(error.to_string()))?;
        let authorities = Certificate::stack_from_pem(&bytes)
            .ok()
            .filter(|all| !all.is_empty())
            .or_else(|| Some(vec![Certificate::from_der(&bytes).ok()?]))
            .ok_or_else(|| refuse("it holds no certificate, in PEM or DER".into()))?;
        builder.disable_built_in_roots(true);
        for authority in authorities {
            builder.add_root_certificate(authority);
        }
    }
    builder.build().map_err(|error| Error::Tls {
        uri: uri.into(),
        cause: error.to_string(),
    })
}

/// For connecting, and again for logging in.
const TIMEOUT: Duration = Duration::from_secs(30);
