//! A PostgreSQL server of our own, in a temporary folder. The unit tests use this file too.

use std::fs::{self, File};
use std::net::Ipv4Addr;
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};
use std::sync::LazyLock;
use std::time::Duration;

use rustix::process::{Pid, Signal, kill_process};

/// PostgreSQL refuses to run as root.
const NOBODY: u32 = 65_534;
const PORT: &str = "15432";
/// However the tests end, their end of the pipe closes, and that stops the server and removes its folder.
const KEEPER: &str = "read -r _; kill -QUIT \"$(head -1 data/postmaster.pid)\"; \
    for _ in $(seq 50); do test -e data/postmaster.pid && sleep 0.1; done; rm -rf \"$PWD\"";

/// With TEST_STORE=postgres, a new database's URL. Otherwise the test is to use SQLite.
pub fn chosen_database() -> Option<String> {
    (std::env::var("TEST_STORE").as_deref() == Ok("postgres")).then(new_database)
}

/// On a server that all tests of this process share.
pub fn new_database() -> String {
    static SHARED: LazyLock<Postgres> = LazyLock::new(|| Postgres::start("fsync = off\nmax_connections = 400", |_| ()));
    SHARED.new_database()
}

/// One of its own, on which any port is free.
pub fn new_loopback_address() -> Ipv4Addr {
    [127, rand::random_range(16..=254), rand::random(), rand::random_range(1..=254)].into()
}

pub struct Postgres {
    pub address: Ipv4Addr,
    folder: PathBuf,
    server: Option<Child>,
    keeper: Child,
}

impl Postgres {
    /// `prepare` may add files to the data folder.
    pub fn start(settings: &str, prepare: impl FnOnce(&Path)) -> Self {
        let address = new_loopback_address();
        let folder = tempfile::tempdir().unwrap().keep();
        let data = folder.join("data");
        give_away(&folder);
        let mut keeper = unprivileged(Path::new("/bin/sh"), &folder);
        keeper.args(["-c", KEEPER]).stdin(Stdio::piped()).stdout(Stdio::null()).stderr(Stdio::null());
        let mut this = Self { address, keeper: keeper.process_group(0).spawn().unwrap(), folder, server: None };
        // A locale that does not sort by octets, as most installations have.
        let options = "-D data -U test -A trust -E UTF8 --no-sync --locale=C --locale-provider=icu --icu-locale=en";
        succeed(this.program("initdb").args(options.split(' ')));
        let listening = format!("listen_addresses = '{address}'\nport = {PORT}\nunix_socket_directories = '.'");
        fs::write(data.join("postgresql.conf"), format!("{listening}\n{settings}\n")).unwrap();
        fs::write(data.join("pg_hba.conf"), "local all all trust\nhost all all 127.0.0.0/8 trust\n").unwrap();
        prepare(&data);
        data.read_dir().unwrap().for_each(|entry| give_away(&entry.unwrap().path()));
        this.resume();
        this
    }

    pub fn new_database(&self) -> String {
        let name = format!("test_{:x}", rand::random::<u64>());
        self.execute(&format!("CREATE DATABASE {name}"));
        format!("postgres://test@{}:{PORT}/{name}", self.address)
    }

    pub fn execute(&self, sql: &str) {
        succeed(self.client("psql").args(["-X", "-c", sql]));
    }

    /// With no checkpoint, so that the next start must recover from the log.
    pub fn crash(&mut self) {
        if let Some(mut server) = self.server.take() {
            kill_process(Pid::from_child(&server), Signal::QUIT).unwrap();
            server.wait().unwrap();
        }
    }

    pub fn resume(&mut self) {
        let log = self.folder.join("log");
        let mut server = self.program("postgres");
        server.args(["-D", "data"]).stdout(Stdio::null()).stderr(File::create(&log).unwrap());
        self.server = Some(server.spawn().unwrap());
        let is_ready = |_| {
            std::thread::sleep(Duration::from_millis(50));
            self.client("pg_isready").output().unwrap().status.success()
        };
        assert!((0..1200).any(is_ready), "{}", fs::read_to_string(log).unwrap());
    }

    fn client(&self, name: &str) -> Command {
        let mut command = self.program(name);
        command.args(["-U", "test", "-d", "postgres", "-p", PORT, "-h"]).arg(self.folder.join("data"));
        command
    }

    fn program(&self, name: &str) -> Command {
        let versions = Path::new("/usr/lib/postgresql").read_dir().expect("`make test` installs PostgreSQL");
        let servers = versions.map(|it| it.unwrap().path().join("bin")).filter(|it| it.join("initdb").exists());
        unprivileged(&servers.max().unwrap().join(name), &self.folder)
    }
}

impl Drop for Postgres {
    fn drop(&mut self) {
        self.crash();
        let _ = self.keeper.wait();
    }
}

fn unprivileged(program: &Path, folder: &Path) -> Command {
    let mut command = Command::new(program);
    command.env_clear().env("PATH", "/usr/bin:/bin").current_dir(folder);
    if rustix::process::geteuid().is_root() {
        command.uid(NOBODY).gid(NOBODY);
    }
    command
}

fn give_away(path: &Path) {
    if rustix::process::geteuid().is_root() {
        std::os::unix::fs::chown(path, Some(NOBODY), Some(NOBODY)).unwrap();
    }
}

fn succeed(command: &mut Command) {
    let output = command.output().unwrap();
    assert!(output.status.success(), "{command:?}: {}", String::from_utf8_lossy(&output.stderr));
}
