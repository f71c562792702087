//! Machines and etcd fail under load. After each fault, no durable change is missing, exactly one node sends from a
//! second after it has healed, and a member who presses again is granted and heard.

use std::time::{Duration, Instant};

use super::crew::Crew;
use super::ledger::Ledger;
use super::site::{Site, api, await_status, other, status, with_site};
use crate::support::*;

struct Drill<'a> {
    site: &'a mut Site,
    crew: Crew,
    ledger: Ledger,
    active: &'static str,
}

fn drill(faults: impl FnOnce(&mut Drill<'_>) + Send) {
    with_site(&[], |site| {
        site.run("load --calls 4 --listeners 10 --duration 10m >load.log 2>&1 &");
        wait_until("the load's calls", || status(&api())["legs"] == 44);
        let crew = Crew::join(&api(), "fire", 1);
        let mut drill = Drill { site, crew, ledger: Ledger::start(), active: "a" };
        drill.crew.press_and_talk();
        drill.ledger.await_durable_changes();

        faults(&mut drill);

        drill.ledger.check();
    });
}

impl Drill<'_> {
    /// A fault of the active machine, from which the other takes over.
    #[track_caller]
    fn fail_over(&mut self, fault: &str, cure: &str) {
        let (failed, sequence) = (self.active, self.crew.last_sequence());
        self.site.run(&format!("{fault} {failed}"));
        await_status(other(failed), json!({"role": "active"}));
        self.crew.press_and_talk();
        wait_until("a newer sequence number", || self.crew.last_sequence().wrapping_sub(sequence).cast_signed() > 0);
        self.ledger.await_durable_changes();
        self.heal(&format!("{cure} {failed}"));
    }

    #[track_caller]
    fn heal(&mut self, cure: &str) {
        self.site.run(cure);
        // That is the promise; nothing is waited for.
        std::thread::sleep(Duration::from_secs(1));
        let (began, crew, ledger) = (Instant::now(), &mut self.crew, &self.ledger);
        let senders = self.site.senders_during(|| {
            crew.press_and_talk();
            ledger.await_durable_changes();
            std::thread::sleep(Duration::from_millis(300).saturating_sub(began.elapsed()));
        });
        self.active = self.site.await_healthy();
        assert_eq!(senders, [self.active], "after `{cure}`");
    }
}

#[test]
fn the_active_machine_loses_its_link_or_its_process_and_then_is_upgraded() {
    drill(|drill| {
        let booted = status(&api())["boot_id"].take();
        drill.fail_over("cut", "mend");
        drill.fail_over("crash", "start");
        drill.fail_over("yield", "restart");
        assert_eq!(status(&api())["boot_id"], booted, "no call was lost");
    });
}

#[test]
fn the_active_process_or_its_whole_machine_is_frozen_and_thawed() {
    drill(|drill| {
        drill.fail_over("freeze", "thaw");
        // VRRP breaks a tie in favour of `b`, so this is a stale node that wins the address.
        assert_eq!(drill.active, "b");
        drill.fail_over("hang", "thaw");
    });
}

#[test]
fn either_machine_is_partitioned_and_healed() {
    drill(|drill| {
        drill.fail_over("partition", "heal");

        let (active, standby) = (drill.active, other(drill.active));
        drill.site.run(&format!("partition {standby}"));
        wait_until("the standby to serve its island", || drill.site.run(&format!("fitness {standby}")) == "-100");
        drill.crew.press_and_talk();
        drill.heal(&format!("heal {standby}"));
        assert_eq!(drill.active, active);
    });
}

#[test]
fn etcd_loses_its_leader_and_then_all_its_members() {
    drill(|drill| {
        let leader = drill.site.run("leader");
        drill.site.run(&format!("crash {leader}"));
        drill.crew.press_and_talk();
        drill.ledger.await_durable_changes();
        drill.heal(&format!("start {leader}"));

        drill.site.run("crash e1; crash e2; crash e3");
        await_status("a", json!({"role": "active", "store": "down"}));
        drill.crew.press_and_talk();
        let mut new = Crew::join(&api(), "rescue", 2);
        new.press_and_talk();
        assert_eq!(api().patch("/v1/calls/rescue", json!({})).expect(200)["durable"], false);
        drill.heal("start e1; start e2; start e3");

        assert_eq!(drill.active, "a");
        drill.fail_over("crash", "start");
        new.press_and_talk();
    });
}
