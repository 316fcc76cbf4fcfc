//! One `echo-server` process, which can be killed and started again. Its log is printed if the test fails.

use std::fs::OpenOptions;
use std::io::{Read, Write};
use std::net::{Ipv4Addr, SocketAddr, TcpStream};
use std::path::PathBuf;
use std::process::{Child, Command, ExitStatus};

use rustix::process::{Pid, Signal, kill_process};
use serde_json::Value;

use super::{Connection, DEADLINE, own_address, scratch, wait_for, wait_until};

pub struct Server {
    pub host: Ipv4Addr,
    pub data: PathBuf,
    pub flags: Vec<String>,
    /// Small sizes and a full log. They are set through the environment so that `flags` override them.
    pub environment: Vec<(&'static str, &'static str)>,
    /// A command that ends by becoming the server, such as `nsenter`.
    pub launcher: Vec<String>,
    /// Shell commands to run in the process first, such as `ulimit`.
    pub prelude: &'static str,
    pub directory: tempfile::TempDir,
    child: Option<Child>,
}

impl Server {
    /// Not started yet.
    pub fn new(flags: &str) -> Server {
        let directory = scratch();
        let flags = flags.split_whitespace().map(String::from).collect();
        let environment =
            vec![("ECHO_SIZE", "96M"), ("ECHO_LOG_SIZE", "8M"), ("ECHO_CACHE", "64M"), ("ECHO_LOG_LEVEL", "debug")];
        let (host, data) = (own_address(), directory.path().join("data"));
        Server { host, data, flags, environment, launcher: Vec::new(), prelude: ":", directory, child: None }
    }

    pub fn serving(flags: &str) -> Server {
        let mut server = Server::new(flags);
        server.start();
        server.wait_in_service();
        server
    }

    pub fn nfs(&self) -> SocketAddr {
        (self.host, 20490).into()
    }

    pub fn http(&self) -> SocketAddr {
        (self.host, 20491).into()
    }

    pub fn udp(&self) -> SocketAddr {
        (self.host, 20492).into()
    }

    pub fn box_file(&self) -> PathBuf {
        self.data.join("echo.box")
    }

    pub fn start(&mut self) {
        assert!(self.child.is_none(), "already running");
        let log = OpenOptions::new().create(true).append(true).open(self.directory.path().join("log")).unwrap();
        let mut command = Command::new("/bin/sh");
        command.args(["-c", &format!("{} && exec \"$@\"", self.prelude), "sh"]);
        command.args(&self.launcher).arg(env!("CARGO_BIN_EXE_echo-server"));
        command.args(&self.flags).current_dir(&self.directory).stderr(log).env_clear().env("ECHO_DATA", &self.data);
        command.env("ECHO_LISTEN", self.nfs().to_string()).env("ECHO_HTTP", self.http().to_string());
        command.envs(self.environment.iter().copied());
        self.child = Some(command.spawn().unwrap());
    }

    /// Starts it, and expects it to give up and say `reason`.
    pub fn fails_to_start(&mut self, reason: &str) {
        let earlier = self.log().len();
        self.start();
        assert!(matches!(self.wait_for_exit().code(), Some(1 | 2)));
        assert!(self.log()[earlier..].contains(reason), "the log lacks '{reason}'");
    }

    pub fn process_id(&self) -> u32 {
        self.child.as_ref().expect("running").id()
    }

    pub fn signal(&self, signal: Signal) {
        kill_process(Pid::from_child(self.child.as_ref().expect("running")), signal).unwrap();
    }

    /// Returns once no thread of it runs any more.
    pub fn freeze(&self) {
        self.signal(Signal::STOP);
        let state = format!("/proc/{}/stat", self.process_id());
        wait_until("the process to stop", || std::fs::read_to_string(&state).unwrap().contains(") T "));
    }

    pub fn wait_for_exit(&mut self) -> ExitStatus {
        let status = wait_for("the server to exit", || self.child.as_mut().expect("running").try_wait().unwrap());
        self.child = None;
        status
    }

    pub fn kill(&mut self) {
        self.signal(Signal::KILL);
        self.wait_for_exit();
    }

    pub fn stop(&mut self) {
        self.signal(Signal::TERM);
        assert_eq!(self.wait_for_exit().code(), Some(0));
    }

    pub fn log(&self) -> String {
        std::fs::read_to_string(self.directory.path().join("log")).unwrap_or_default()
    }

    /// The status code and the body, or `None` if nothing answers.
    pub fn request(&self, request: &str) -> Option<(u16, String)> {
        let mut stream = TcpStream::connect(self.http()).ok()?;
        stream.set_read_timeout(Some(DEADLINE)).unwrap();
        stream.write_all(request.as_bytes()).ok()?;
        let mut response = String::new();
        stream.read_to_string(&mut response).ok()?;
        Some((response.split(' ').nth(1)?.parse().unwrap(), response.split_once("\r\n\r\n")?.1.into()))
    }

    pub fn get(&self, path: &str) -> Option<(u16, String)> {
        self.request(&format!("GET {path} HTTP/1.1\r\nHost: echo\r\n\r\n"))
    }

    /// Null while there is none to be had.
    pub fn status(&self) -> Value {
        self.get("/status").map_or(Value::Null, |(_, body)| serde_json::from_str(&body).unwrap())
    }

    pub fn box_status(&self) -> Value {
        self.status()["boxes"][0].clone()
    }

    pub fn wait_in_service(&mut self) {
        wait_until("/healthz to pass", || {
            assert_eq!(self.child.as_mut().expect("started").try_wait().unwrap(), None, "the server has exited");
            matches!(self.get("/healthz"), Some((200, _)))
        });
    }

    pub fn connect(&self) -> Connection {
        Connection::new(self.nfs())
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        if let Some(mut child) = self.child.take() {
            let _gone_already = child.kill().and_then(|()| child.wait());
        }
        if std::thread::panicking() {
            eprintln!("---- the log of {} {:?}\n{}", self.host, self.flags.first(), self.log());
        }
    }
}
