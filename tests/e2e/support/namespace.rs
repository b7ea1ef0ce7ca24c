//! A network of a test's own.

use std::io::Write;
use std::process::Command;

use super::run;

const INSIDE: &str = "TEST_IN_NAMESPACE";
const LAN: &str = "ip link set lo up && ip link add lan type veth peer name far && ip link set lan up \
    && ip link set far up && ip address add 192.0.2.1/24 dev lan";

/// Runs the present test again in a new namespace, which has 192.0.2.1 on a cable and whatever the shell commands of
/// `setup` add. Returns true in there, and false out here.
pub fn enter(setup: &str) -> bool {
    if std::env::var_os(INSIDE).is_some() {
        return true;
    }
    let in_namespace = |then: &str| {
        let script = format!("PATH=$PATH:/usr/sbin:/sbin; {LAN} && {setup} && {then}");
        let mut unshare = Command::new("unshare");
        unshare.args(["--map-root-user", "--net", "sh", "-c", &script]);
        unshare
    };
    let name = std::thread::current().name().unwrap().to_string();
    if in_namespace("true").output().is_ok_and(|it| it.status.success()) {
        let mut again = in_namespace("exec \"$0\" --exact \"$1\"");
        again.arg(std::env::current_exe().unwrap()).arg(name).env(INSIDE, "1").env_remove("TEST_STORE");
        assert!(String::from_utf8(run(&mut again, b"")).unwrap().contains("1 passed"));
    } else {
        // Unlike a print, this is shown for a test that passes.
        std::io::stderr().write_all(format!("SKIPPED: {name} needs a network namespace\n").as_bytes()).unwrap();
    }
    false
}
