//! `schedule`.

use std::collections::BTreeMap;

use crate::support::outside::Server;
use crate::support::{Guest, Host, Kind, Site, VOLUME, assert_mentions, eventually};

const OFTEN: &str = "schedule = [{ every = '100ms', path = '/tick?a=b' }]\n";

fn runs(host: &Host, outcome: &str) -> u64 {
    let page = host.metrics();
    let line =
        page.lines().find(|line| line.contains("scheduled_runs_total{") && line.contains(outcome));
    line.unwrap().rsplit(' ').next().unwrap().parse().unwrap()
}

#[test]
fn a_run_is_a_post_with_a_mark_that_no_client_can_forge() {
    let guest = Guest::ok()
        .print_environment()
        .then("(call $send (i32.const 2) (global.get $buffer) (i32.load (i32.const 56)))");
    let host = Site::new().route("/app/...", &guest, OFTEN).with_admin().start();
    assert_mentions(
        &host.await_log("DAYFLY_SCHEDULE=every 100ms"),
        &["REQUEST_METHOD=POST", "REQUEST_URI=/app/tick?a=b"],
    );
    host.await_log("the scheduled run of /app/tick answered 200");
    eventually("the status", || host.order(&["status"]).contains("Z: 200 OK"));
    assert!(runs(&host, "\"ok\"") > 0);
    let forged = host.request("POST", "/app/tick").header("Dayfly-Schedule", "x").send();
    assert!(!forged.text().contains("SCHEDULE"));

    Kind::Handler.choose();
    let host = Host::of(&Guest::ok().step("request", &[]), OFTEN);
    host.await_log("answered 200");
    assert!(
        !host
            .request("POST", "/tick")
            .header("Dayfly-Schedule", "x")
            .send()
            .text()
            .contains("schedule")
    );
}

#[test]
fn runs_do_not_overlap_even_over_a_deploy_and_a_failure_is_told() {
    let host =
        Site::of(&Guest::ok().close().wait(), &format!("{VOLUME}{OFTEN}")).with_admin().start();
    host.await_log("waiting");
    host.deploy("/...", &Guest::new().trap());
    let skipped = runs(&host, "skipped");
    eventually("more skipped runs", || runs(&host, "skipped") > skipped + 2);
    assert_eq!((runs(&host, "failed"), host.log().matches("waiting\n").count()), (0, 1));
    assert_mentions(&host.order(&["status"]), &["POST /tick?a=b, every 100ms", "running"]);
    host.release();
    host.await_log("the scheduled run of /tick failed: 500");
}

/// The runs in each period of two seconds, by the times in these hosts' logs.
fn by_period(hosts: &[Host]) -> BTreeMap<u64, usize> {
    let (mut seconds, log) = (BTreeMap::new(), String::from_iter(hosts.iter().map(Host::log)));
    for line in log.lines().filter(|line| line.contains("the scheduled run")) {
        let time = humantime::parse_rfc3339(line.split(' ').next().unwrap()).unwrap();
        *seconds
            .entry(time.duration_since(std::time::UNIX_EPOCH).unwrap().as_secs() / 2)
            .or_default() += 1;
    }
    seconds
}

#[track_caller]
fn assert_one_in_each_period(hosts: &[Host], mut meanwhile: impl FnMut()) {
    eventually("four runs", || {
        meanwhile();
        by_period(hosts).len() >= 4
    });
    let runs = by_period(hosts);
    let periods = runs.keys().last().unwrap() - runs.keys().next().unwrap() + 1;
    assert!(periods == runs.len() as u64 && runs.values().all(|count| *count == 1), "{runs:?}");
}

const STEADY: &str = "schedule = [{ every = '2s', path = '/' }]\n";

#[test]
fn reloads_neither_drop_nor_double_a_run() {
    let hosts = [Host::of(&Guest::ok(), STEADY)];
    assert_one_in_each_period(&hosts, || hosts[0].signal(rustix::process::Signal::HUP));
}

#[test]
#[ignore = "needs redis-server; run `cargo xtask interop`"]
fn hosts_that_share_a_redis_make_each_run_once() {
    let redis = Server::redis();
    let keys = format!("{STEADY}stores = ['s']\n[stores.s]\nurl = 'redis://{}'", redis.address);
    let hosts = [(); 3].map(|()| Site::of(&Guest::ok(), &keys).with_admin().start());
    assert_one_in_each_period(&hosts, || {});
    assert!(hosts.iter().map(|host| runs(host, "elsewhere")).sum::<u64>() > 0);
}

#[test]
fn a_faulty_schedule_is_named() {
    for (keys, cause) in [
        ("cron = '0 25 * * *', path = '/'", "is not valid"),
        ("cron = '0 0 30 2 *', path = '/'", "never comes"),
        ("cron = '0 3 * * *', zone = 'Mars', path = '/'", "not a time zone"),
        ("every = '1ms', path = '/'", "at least 100ms"),
        ("every = '1s', cron = '* * * * *', path = '/'", "either `cron`"),
        ("every = '1s', path = 'tick'", "begin it with a slash"),
        ("every = '1s'", "path"),
    ] {
        assert_mentions(
            &Site::of(&Guest::ok(), &format!("schedule = [{{ {keys} }}]")).refusal(),
            &[cause],
        );
    }
}
