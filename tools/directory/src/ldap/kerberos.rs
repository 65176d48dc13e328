//! Logging in with a Kerberos ticket (RFC 4752).
//!
//! Inside TLS, `ldap3` picks no SASL security layer, and a server with `nsslapd-minssf` above 0
//! refuses that. The layer that `ldap3` has for plain connections fails on a reply that arrives
//! in pieces. So for such a server this module binds by itself, inside TLS, and gives `ldap3` the
//! plain end of a socket pair.

use std::io;
use std::os::unix::net::UnixStream as StdUnixStream;
use std::sync::Mutex;

use cross_krb5::{ClientCtx, InitiateFlags, K5Ctx, Step};
use ldap3::asn1::parse_tag;
use ldap3::{Ldap, LdapConnSettings, LdapResult, StdStream};
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};
use tokio::net::{TcpStream, UnixStream};
use tokio_native_tls::{TlsConnector, TlsStream};
use url::Url;

use super::ber;
use super::connect::{Endpoint, drive};
use crate::Error;

impl Endpoint {
    pub(super) async fn kerberos(&self, mut ldap: Ldap) -> Result<Ldap, Error> {
        let failed = |cause: String| Error::Kerberos {
            uri: self.url.to_string(),
            cause,
        };
        // With an empty realm the library finds the host's, whatever its default realm is.
        let host = format!("{}@", self.host());
        let answer = self.in_time(ldap.sasl_gssapi_bind(&host)).await?;
        let answer: LdapResult = answer.map_err(|error| failed(error.to_string()))?;
        let Err(refusal) = self.accepted("the ticket's owner", &answer) else {
            return Ok(ldap);
        };
        let _ = self.in_time(ldap.unbind()).await?;
        match self.in_time(self.sealed(&format!("ldap/{host}"))).await? {
            Ok(ldap) => Ok(ldap),
            Err(error) if error.kind() == io::ErrorKind::PermissionDenied => Err(refusal),
            Err(error) => Err(failed(error.to_string())),
        }
    }

    /// A new connection, bound with the security layer that encrypts.
    async fn sealed(&self, service: &str) -> io::Result<Ldap> {
        let mut socket = self.socket().await?;
        if self.url.scheme() == "ldap" {
            exchange(&mut socket, ber(0x77, &ber(0x80, START_TLS))).await?;
        }
        let tls = self.tls.clone().ok_or(io::ErrorKind::Unsupported)?;
        let host = self.host().trim_matches(['[', ']']);
        let stream = TlsConnector::from(tls).connect(host, socket).await;
        let mut stream = stream.map_err(io::Error::other)?;

        let started = ClientCtx::new(InitiateFlags::empty(), None, service, None);
        let (pending, request) = started.map_err(io::Error::other)?;
        let request = bind(&request);
        let reply = exchange(&mut stream, request).await?;
        let Step::Finished((mut context, _)) = pending.step(&reply).map_err(io::Error::other)?
        else {
            return Err(io::Error::other("the server did not prove who it is"));
        };
        let offer = exchange(&mut stream, bind(&[])).await?;
        let layers = context.unwrap(&offer).map_err(io::Error::other)?[..].to_vec();
        if layers.first().is_none_or(|layers| layers & ENCRYPTION == 0) {
            return Err(io::ErrorKind::PermissionDenied.into());
        }
        let choice = context.wrap(false, &[ENCRYPTION, 0xff, 0xff, 0xff]);
        let choice = bind(&choice.map_err(io::Error::other)?);
        exchange(&mut stream, choice).await?;

        let (ours, theirs) = StdUnixStream::pair()?;
        ours.set_nonblocking(true)?;
        tokio::spawn(relay(UnixStream::from_std(ours)?, stream, context));
        let settings = LdapConnSettings::new().set_std_stream(StdStream::Unix(theirs));
        let url = Url::parse("ldapi://pair").map_err(io::Error::other)?;
        drive(settings, &url).await.map_err(io::Error::other)
    }
}

/// Wraps what `plain` says for the server, and unwraps the answers, until either end closes.
async fn relay(plain: UnixStream, server: TlsStream<TcpStream>, context: ClientCtx) {
    let context = Mutex::new(context);
    let context = || {
        context
            .lock()
            .unwrap_or_else(|poisoned| poisoned.into_inner())
    };
    let (mut requests, mut replies) = plain.into_split();
    let (mut from_server, mut to_server) = tokio::io::split(server);
    let up = async {
        let mut buffer = zeroize::Zeroizing::new([0; 1024]);
        while let length @ 1.. = requests.read(&mut *buffer).await? {
            let sealed = (context().wrap(true, &buffer[..length]))
                .map(|sealed| [&(sealed.len() as u32).to_be_bytes(), &sealed[..]].concat());
            to_server
                .write_all(&sealed.map_err(io::Error::other)?)
                .await?;
        }
        io::Result::Ok(())
    };
    let down = async {
        while let length @ ..=MAX_FRAME = from_server.read_u32().await? {
            let mut sealed = vec![0; length as usize];
            from_server.read_exact(&mut sealed).await?;
            let plain = context().unwrap(&sealed).map(|plain| plain.to_vec());
            replies.write_all(&plain.map_err(io::Error::other)?).await?;
        }
        io::Result::Ok(())
    };
    futures_util::future::select(Box::pin(up), Box::pin(down)).await;
}

fn bind(credentials: &[u8]) -> Vec<u8> {
    let sasl = [ber(0x04, b"GSSAPI"), ber(0x04, credentials)].concat();
    let (version, name) = (ber(0x02, &[3]), ber(0x04, &[]));
    ber(0x60, &[version, name, ber(0xa3, &sasl)].concat())
}

/// Sends one request, and returns the SASL credentials of its reply.
async fn exchange(
    stream: &mut (impl AsyncRead + AsyncWrite + Unpin),
    request: Vec<u8>,
) -> io::Result<Vec<u8>> {
    let message = ber(0x30, &[ber(0x02, &[1]), request].concat());
    stream.write_all(&message).await?;
    let mut reply = Vec::new();
    let message = loop {
        if stream.read_buf(&mut reply).await? == 0 || reply.len() > MAX_FRAME as usize {
            return Err(io::ErrorKind::UnexpectedEof.into());
        }
        if let Ok((_, message)) = parse_tag(&reply) {
            break message;
        }
    };
    let fields = (message.expect_constructed().into_iter().flatten().nth(1))
        .and_then(|operation| operation.expect_constructed())
        .unwrap_or_default();
    let field = |id| {
        let found = fields.iter().find(|field| field.id == id);
        found.and_then(|field| field.clone().expect_primitive())
    };
    match field(RESULT_CODE).as_deref() {
        Some([0 | BIND_IN_PROGRESS]) => Ok(field(SASL_CREDENTIALS).unwrap_or_default()),
        _ => Err(io::ErrorKind::PermissionDenied.into()),
    }
}

const START_TLS: &[u8] = b"1.3.6.1.4.1.1466.20037";
const ENCRYPTION: u8 = 4;
const MAX_FRAME: u32 = 0xff_ffff;
const BIND_IN_PROGRESS: u8 = 14;
/// The tag numbers of two fields of a reply.
const RESULT_CODE: u64 = 10;
const SASL_CREDENTIALS: u64 = 7;
