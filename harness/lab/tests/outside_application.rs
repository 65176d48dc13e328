//! How another project's test logs in with a one-time code.

use keyrig_harness::{Bind, Lab, Refusal, User};
use keyrig_token::{Digits, Generator, Hash, Secret, Token};

#[test]
#[ignore = "needs a container engine"]
fn a_code_works_once() -> Result<(), keyrig_harness::Error> {
    let lab = Lab::start()?;
    let (alice, secret) = (User::new("alice").auth_types(["otp"]), Secret::random(20));
    let mut token = Token::hotp(secret.clone(), Digits::SIX, 0);
    token.user = Some("alice".into());
    lab.add_user(&alice)?;
    let id = lab.add_token(&token)?;

    let code = Generator::new(&secret, Hash::Sha1, Digits::SIX).hotp(0);
    // Your application would bind to lab.ldaps_uri()? here, trusting lab.ca_certificate()?.
    let bind = Bind::new("alice", &format!("{}{code}", alice.password()));
    assert!(lab.bind(&bind)?.accepted());
    assert_eq!(lab.bind(&bind)?.refusal, Some(Refusal::Credentials));
    assert_eq!(lab.counter(&id)?, 1);
    Ok(())
}
