//! Stopping the host.

use std::net::TcpStream;

use rustix::process::Signal;

use crate::support::{Guest, Host, Request, Site, VOLUME, eventually};

fn patient() -> Guest {
    Guest::new().wait().print("Status: 200\n\ndone")
}

#[test]
fn a_signal_closes_the_port_and_lets_requests_finish() {
    for signal in [Signal::TERM, Signal::INT] {
        let mut host =
            Site::of(&patient(), VOLUME).server("header_timeout = '1h'").with_admin().start();
        let (mut idle, mut busy) = (host.connect(), host.hold("/"));
        host.signal(signal);
        eventually("the port to close", || TcpStream::connect(host.address).is_err());
        assert_eq!(idle.rest(), b"");
        assert_eq!(Request::new(host.announced("Admin: "), "GET", "/readyz").send().status, 503);
        host.release();
        let reply = busy.reply();
        assert_eq!((reply.text(), reply.header("connection")), ("done", Some("close")));
        assert_eq!(host.wait().code(), Some(0));
    }
}

#[test]
fn a_post_whose_client_left_is_waited_for() {
    let mut host = Host::of(&Guest::new().wait().sleep(700).create_file("saved"), VOLUME);
    drop(host.request("POST", "/").start());
    host.await_log("waiting");
    host.signal(Signal::TERM);
    host.release();
    assert_eq!((host.wait().code(), host.site.path("data/saved").exists()), (Some(0), true));
}

#[test]
fn draining_ends_at_its_timeout() {
    let mut host = Site::of(&patient(), VOLUME).server("drain_timeout = '100ms'").start();
    let _busy = host.hold("/");
    host.signal(Signal::TERM);
    assert_eq!(host.wait().code(), Some(0));
    host.await_log("raise `drain_timeout`");
}

#[test]
fn a_second_signal_stops_at_once() {
    let mut host = Host::of(&patient(), VOLUME);
    let _busy = host.hold("/");
    host.signal(Signal::INT);
    host.await_log("signal again");
    host.signal(Signal::INT);
    assert_eq!(host.wait().code(), Some(1));
}

#[test]
fn a_signal_during_start_up_is_handled_and_not_left_to_the_kernel() {
    // As PID 1 the kernel's default would be to drop it; elsewhere, to end the host with no code.
    let mut host = Host::spawn(Site::new().preamble("mkfifo modules.toml"));
    let config = host.site.path("modules.toml");
    eventually("the pipe", || config.exists());
    let _being_read = std::fs::File::options().write(true).open(config).unwrap();
    host.stop();
}

crate::support::also_for_components!(a_post_whose_client_left_is_waited_for,);
