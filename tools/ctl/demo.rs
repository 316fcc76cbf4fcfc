//! `echo-ctl demo`: two copies and a witness as child processes, with a running commentary.
//!
//! The boxes go in a new directory under the current one, since the usual temporary directory may be in memory. The
//! children and that directory are gone when the demo ends, however it ends short of SIGKILL.

use std::fs::{self, OpenOptions};
use std::net::SocketAddr;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use echo::server::{admin, mount_command_v4};
use signal_hook::consts::{SIGHUP, SIGINT, SIGTERM};

use crate::{Outcome, print, write_key};

const NAMES: [&str; 3] = ["a", "b", "w"];
const WITNESS: usize = 2;
const POLL_INTERVAL: Duration = Duration::from_millis(50);
const FORMING_TIME_MAX: Duration = Duration::from_secs(60);

struct Member {
    name: &'static str,
    command: Command,
    data: PathBuf,
    log: PathBuf,
    child: Option<Child>,
}

impl Member {
    fn start(&mut self) -> Outcome<u32> {
        let log = OpenOptions::new().create(true).append(true).open(&self.log)?;
        let child = self.command.stderr(log).spawn().map_err(|error| {
            format!("cannot run {}: {error}. Install it beside echo-ctl", self.command.get_program().display())
        })?;
        Ok(self.child.insert(child).id())
    }

    /// Tells, once, how the process ended.
    fn death(&mut self) -> Option<String> {
        let status = self.child.as_mut()?.try_wait().ok()??;
        self.child = None;
        let log = fs::read_to_string(&self.log).unwrap_or_default();
        let last_words = log.lines().last().filter(|_| status.code().is_some_and(|code| code != 0));
        Some(last_words.map_or_else(|| status.to_string(), String::from))
    }

    /// The primary and whether the box is healthy, if this member is running and knows of a primary.
    fn view(&self) -> Option<(String, bool)> {
        let status = admin::ask(&self.data, &admin::Command::Status).ok()?;
        let status = &status["boxes"][0];
        Some((status["primary"].as_str()?.into(), status["healthy"] == true))
    }
}

impl Drop for Member {
    fn drop(&mut self) {
        // Its box is about to be removed, so there is nothing to stop cleanly for.
        if let Some(mut child) = self.child.take() {
            let _gone_already = child.kill().and_then(|()| child.wait());
        }
    }
}

pub fn run(listen: SocketAddr) -> Outcome {
    if !listen.ip().is_loopback() || !(1..=u16::MAX - 5).contains(&listen.port()) {
        return Err(
            "the demo is for this host alone. Give --listen a loopback address and a port from 1 to 65530".into()
        );
    }
    let interrupted = Arc::new(AtomicBool::new(false));
    for signal in [SIGINT, SIGTERM, SIGHUP] {
        signal_hook::flag::register(signal, interrupted.clone())?;
    }
    let directory = tempfile::Builder::new().prefix("echo-demo-").tempdir_in(".");
    let directory =
        directory.map_err(|error| format!("cannot make a directory here: {error}. Run the demo elsewhere"))?;
    let mut members = plan(directory.path(), listen)?;
    let processes = members.iter_mut().map(Member::start).collect::<Outcome<Vec<u32>>>()?;
    let running = || {
        std::thread::sleep(POLL_INTERVAL);
        !interrupted.load(Ordering::Relaxed)
    };

    let began = Instant::now();
    while running() {
        if let Some((primary, true)) = members[WITNESS].view() {
            print(&introduction(directory.path(), listen, &processes, &primary))?;
            commentate(&mut members, primary, running)?;
            break;
        }
        if let Some((name, death)) = members.iter_mut().find_map(|member| Some((member.name, member.death()?))) {
            return Err(format!("member {name} did not start: {death}").into());
        }
        if began.elapsed() > FORMING_TIME_MAX {
            return Err("the group did not form. Check that this host lets UDP through on loopback".into());
        }
    }
    drop(members);
    directory.close()?;
    print("The demo has stopped, and its files are removed. If it is still mounted: sudo umount -f /mnt\n")
}

/// Clients mount the witness, which forwards to whichever copy is primary, so the witness gets the first port.
fn address(listen: SocketAddr, member: usize, http: bool) -> SocketAddr {
    let offset = (member + 1) % NAMES.len() + usize::from(http) * NAMES.len();
    SocketAddr::new(listen.ip(), listen.port() + offset as u16)
}

fn plan(directory: &Path, listen: SocketAddr) -> Outcome<Vec<Member>> {
    let server = std::env::current_exe()?.with_file_name("echo-server");
    let key = directory.join("key");
    write_key(&key)?;
    let member = |(index, name)| {
        let data = directory.join(name);
        let mut command = Command::new(&server);
        // The variables of a real server on this host must not point the demo at its boxes.
        command.env_clear().stdin(Stdio::null()).stdout(Stdio::null());
        command.args(["--name", name, "--size", "1G", "--log-size", "32M", "--cache", "128M"]);
        command.arg("--data").arg(&data).arg("--key-file").arg(&key);
        command.arg(format!("--listen={}", address(listen, index, false)));
        command.arg(format!("--http={}", address(listen, index, true)));
        for (index, name) in NAMES.iter().enumerate() {
            let flag = if index == WITNESS { "witness" } else { "member" };
            command.arg(format!("--{flag}={name}={}", address(listen, index, false)));
        }
        Member { name, command, log: data.with_extension("log"), data, child: None }
    };
    Ok(NAMES.into_iter().enumerate().map(member).collect())
}

fn introduction(directory: &Path, listen: SocketAddr, processes: &[u32], primary: &str) -> String {
    let mut members = String::new();
    let mut victim = 0;
    for (index, (name, process)) in NAMES.into_iter().zip(processes).enumerate() {
        let role = if index == WITNESS {
            "witness"
        } else if name == primary {
            "primary"
        } else {
            "backup"
        };
        members += &format!("  {name}  {role:7}  pid {process:<7}  http://{}/\n", address(listen, index, true));
        if name == primary {
            victim = *process;
        }
    }
    let port = listen.port();
    format!(
        "A group of three is serving /echo. Its boxes and logs are in {}.\n\n{members}\n\
         Mount it through the witness:\n  {}\n\
         or, without root:\n  nfs-ls 'nfs://{}/echo?nfsport={port}&mountport={port}'\n\n\
         Then kill the primary in the middle of a copy, and see the copy go on:\n  kill -9 {victim}\n\n\
         Enter starts a dead member again. Unmount before Ctrl-C, which ends the demo and removes its files.\n\n",
        directory.display(),
        mount_command_v4(listen, "echo"),
        listen.ip(),
    )
}

fn commentate(members: &mut [Member], primary: String, running: impl Fn() -> bool) -> Outcome {
    let (enter, entered) = std::sync::mpsc::sync_channel(1);
    std::thread::spawn(move || std::io::stdin().lines().map_while(Result::ok).try_for_each(|_| enter.send(())));
    let mut last_view = Some((primary, true));
    while running() {
        let restart = entered.try_recv().is_ok();
        for member in &mut *members {
            if let Some(death) = member.death() {
                print(&format!("{} is dead ({death}). Press Enter to start it again.\n", member.name))?;
            }
            if restart && member.child.is_none() {
                let process = member.start()?;
                print(&format!("{} is running again, as pid {process}.\n", member.name))?;
            }
        }
        // The witness first, because it is the least likely to have been frozen.
        let view = members.iter().rev().find(|member| member.child.is_some()).and_then(Member::view);
        if view != last_view {
            print(&match &view {
                Some((primary, true)) => format!("{primary} is the primary, and both copies are current.\n"),
                Some((primary, false)) => format!("{primary} is the primary, and the other copy is not current.\n"),
                None => "There is no primary. Calls wait for one.\n".into(),
            })?;
            last_view = view;
        }
    }
    Ok(())
}
