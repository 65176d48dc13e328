//! Reaching a server, inside verified TLS or over its socket, and logging in.

use std::fs;
use std::path::{Path, PathBuf};
use std::time::Duration;

use keyrig_token::SecretText;
use ldap3::{Ldap, LdapConnAsync, LdapConnSettings, LdapError, LdapResult, Scope, StdStream};
use native_tls::{Certificate, Protocol, TlsConnector};
use tokio::net::TcpStream;
use url::Url;

use crate::config::HostConfig;
use crate::directory::describe;
use crate::dn::Dn;
use crate::{Directory, Error};

/// Where the directory is and who logs in. With nothing set, it is the enrolled host's server,
/// the host's CA certificate and the caller's Kerberos ticket.
#[derive(Clone, Debug, Default)]
pub struct Connector {
    uri: Option<String>,
    ca_file: Option<PathBuf>,
    base: Option<String>,
    login: Option<(String, SecretText)>,
    /// Kept for a [`Directory`]'s further connections, as OpenSSL is slow to set up.
    tls: Option<TlsConnector>,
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

    /// Opens a connection and logs in.
    pub fn connect(&self) -> Result<Directory, Error> {
        let directory = self.open()?;
        let (url, mut ldap) = (&directory.url, directory.ldap());
        let (who, answer) = match &self.login {
            // With no password a simple bind succeeds, as nobody.
            Some((_, password)) if password.expose().is_empty() => {
                return Err(Error::invalid("a password", "", "give the password"));
            }
            Some((who, password)) => {
                let dn = directory.bind_dn(who);
                let bind = ldap.simple_bind(dn.as_str(), password.expose());
                (who.as_str(), directory.wait(bind))
            }
            None if url.scheme() == "ldapi" => {
                ("this process", directory.wait(ldap.sasl_external_bind()))
            }
            None => ("the ticket's owner", directory.wait(kerberos(ldap, url))),
        };
        let uri = url.to_string();
        match answer {
            Ok(answer) if answer.rc == 0 => {}
            Ok(answer) => {
                let (who, cause) = (who.into(), describe(&answer));
                return Err(Error::Login { uri, who, cause });
            }
            Err(error) => {
                let cause = error.to_string();
                return Err(match self.login.is_none() && url.scheme() != "ldapi" {
                    true => Error::Kerberos { uri, cause },
                    false => Error::Unreachable { uri, cause },
                });
            }
        }
        directory.realm()?;
        Ok(directory)
    }

    /// Opens a connection on which nobody is logged in.
    pub(crate) fn open(&self) -> Result<Directory, Error> {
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
            _ if self.tls.is_some() => self.tls.clone(),
            _ => Some(tls(self.ca_file.clone().or(host_ca).as_deref(), &uri)?),
        };
        let unreachable = |cause| Error::Unreachable {
            uri: uri.clone(),
            cause,
        };
        let again = Self {
            tls: tls.clone(),
            ..self.clone()
        };
        let runtime = tokio::runtime::Builder::new_current_thread()
            .enable_all()
            .build()
            .map_err(|error| unreachable(error.to_string()))?;
        let ldap = runtime
            .block_on(async { tokio::time::timeout(PATIENCE, dial(&url, tls)).await })
            .map_err(|_| unreachable(format!("no answer in {} s", PATIENCE.as_secs())))?
            .map_err(|error| match error {
                LdapError::NativeTLS { .. } | LdapError::LdapResult { .. } => Error::Tls {
                    uri: uri.clone(),
                    cause: error.to_string(),
                },
                LdapError::Io { source } => unreachable(source.to_string()),
                _ => unreachable(error.to_string()),
            })?;

        let mut directory = Directory::new(runtime, ldap, url, again);
        let base = match base {
            Some(base) => base,
            None => {
                let wanted = ["defaultNamingContext"];
                let root = directory.search(&Dn::new(""), Scope::Base, ANY, &wanted)?;
                let named = root.first().and_then(|root| root.text(wanted[0]));
                named.unwrap_or_default()
            }
        };
        if !base.contains('=') {
            return Err(Error::NoRealm { uri, base });
        }
        directory.base = Dn::new(&base);
        Ok(directory)
    }
}

impl Directory {
    /// Whether logging in again is safe. A password that ends in a code would be refused, and
    /// each refusal counts towards locking the account.
    pub fn can_log_in_again(&self) -> bool {
        self.connector.login.as_ref().is_none_or(|(who, _)| {
            let tokens = self.tokens_of(&self.bind_dn(who));
            tokens.is_ok_and(|tokens| tokens.iter().all(|token| token.disabled))
        })
    }

    fn bind_dn(&self, who: &str) -> Dn {
        match who.contains('=') {
            true => Dn::new(who),
            false => self.user_dn(who),
        }
    }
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

async fn dial(url: &Url, tls: Option<TlsConnector>) -> Result<Ldap, LdapError> {
    let mut settings = LdapConnSettings::new();
    if let Some(tls) = tls {
        let usual = if url.scheme() == "ldaps" { 636 } else { 389 };
        let (host, port) = (url.host_str().unwrap_or_default(), url.port());
        let stream = TcpStream::connect(format!("{host}:{}", port.unwrap_or(usual))).await?;
        // Requests are pipelined, and Nagle's algorithm would hold each back for the one before.
        stream.set_nodelay(true)?;
        settings = settings
            .set_connector(tls)
            .set_starttls(true)
            .set_std_stream(StdStream::Tcp(stream.into_std()?));
    }
    let (connection, ldap) = LdapConnAsync::from_url_with_settings(settings, url).await?;
    tokio::spawn(connection.drive());
    Ok(ldap)
}

#[cfg(feature = "gssapi")]
async fn kerberos(mut ldap: Ldap, url: &Url) -> Result<LdapResult, LdapError> {
    let host = url.host_str().unwrap_or_default();
    ldap.sasl_gssapi_bind(host).await
}

#[cfg(not(feature = "gssapi"))]
async fn kerberos(_: Ldap, _: &Url) -> Result<LdapResult, LdapError> {
    Err(std::io::Error::other("this program was built without the gssapi feature").into())
}

pub(crate) const ANY: &str = "(objectClass=*)";
const PATIENCE: Duration = Duration::from_secs(30);
