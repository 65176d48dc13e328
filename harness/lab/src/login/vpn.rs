//! OpenVPN, which asks PAM at the login and again at each renegotiation.

use super::pam::refusal;
use super::{Login, PamStack};
use crate::{Error, Lab, Service};

impl Lab {
    /// Logs in through the PAM service `openvpn`, which gets `answer` at every prompt. With
    /// `renegotiate`, the login is accepted only if the first renegotiation is too.
    pub fn vpn(&self, user: &str, answer: &str, renegotiate: bool) -> Result<Login, Error> {
        self.start_service(Service::Sssd)?;
        self.write_stack("openvpn", PamStack::LocalUser, "")?;
        let mut argv = vec!["/usr/lib/keyrig/vpn-login"];
        argv.extend(renegotiate.then_some("renegotiate"));
        let mark = self.mark()?;
        let output = self.program(&argv, &[], &format!("{user}\n{answer}\n"))?;
        let is_refused = output.stdout.contains(" refused: ");
        if output.status != 0 && !is_refused {
            return Err(Error::program("openvpn", &output));
        }
        let timeline = self.timeline_since(&mark)?;
        let refusal = is_refused.then(|| refusal(&timeline, user));
        Ok(Login::new(refusal, &output.stdout, timeline))
    }
}
