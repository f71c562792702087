//! Machines and etcd members fail under load. After each fault, three things must hold: no durable change is missing,
//! exactly one node sends from one second after the repair, and a member who requests the floor again is granted it and
//! heard.

use std::time::{Duration, Instant};

use super::churn::Churn;
use super::members::Members;
use super::site::{Site, api, await_status, other, status, with_site};
use crate::support::*;

struct FaultTest<'a> {
    site: &'a mut Site,
    members: Members,
    churn: Churn,
    active: &'static str,
}

fn with_load(faults: impl FnOnce(&mut FaultTest<'_>) + Send) {
    with_site(&[], |site| {
        site.run("load --calls 4 --listeners 10 --duration 10m >load.log 2>&1 &");
        wait_until("the load's calls", || status(&api())["legs"] == 44);
        let members = Members::join(&api(), "fire", 1);
        let mut test = FaultTest { site, members, churn: Churn::start(), active: "a" };
        test.members.press_and_talk();
        test.churn.await_durable_changes();

        faults(&mut test);

        test.churn.check();
    });
}

impl FaultTest<'_> {
    /// Causes a fault on the active machine, checks that the other node takes over, and repairs the fault.
    #[track_caller]
    fn fail_over(&mut self, fault: &str, repair: &str) {
        let failed = self.active;
        let sequence = self.members.last_sequence();
        self.site.run(&format!("{fault} {failed}"));
        await_status(other(failed), json!({"role": "active"}));
        self.members.press_and_talk();
        wait_until("a newer sequence number", || self.members.last_sequence().wrapping_sub(sequence).cast_signed() > 0);
        self.churn.await_durable_changes();
        self.heal(&format!("{repair} {failed}"));
    }

    #[track_caller]
    fn heal(&mut self, repair: &str) {
        self.site.run(repair);
        // This is a fixed wait on purpose: the pair must have a single sender one second after the repair.
        std::thread::sleep(Duration::from_secs(1));
        let began = Instant::now();
        let members = &mut self.members;
        let churn = &self.churn;
        let senders = self.site.senders_during(|| {
            members.press_and_talk();
            churn.await_durable_changes();
            std::thread::sleep(Duration::from_millis(300).saturating_sub(began.elapsed()));
        });
        self.active = self.site.await_healthy();
        assert_eq!(senders, [self.active], "after `{repair}`");
    }
}

#[test]
fn the_active_machine_loses_its_link_or_its_process_and_then_is_upgraded() {
    with_load(|test| {
        let booted = status(&api())["boot_id"].take();
        test.fail_over("cut", "mend");
        test.fail_over("crash", "start");
        test.fail_over("yield", "restart");
        assert_eq!(status(&api())["boot_id"], booted, "no call was lost");
    });
}

#[test]
fn the_active_process_or_its_whole_machine_is_frozen_and_thawed() {
    with_load(|test| {
        test.fail_over("freeze", "thaw");
        // VRRP breaks a tie in favour of `b`. So when `b` is thawed, a node with stale state wins the address.
        assert_eq!(test.active, "b");
        test.fail_over("hang", "thaw");
    });
}

#[test]
fn either_machine_is_partitioned_and_healed() {
    with_load(|test| {
        test.fail_over("partition", "heal");

        let active = test.active;
        let standby = other(test.active);
        test.site.run(&format!("partition {standby}"));
        wait_until("the standby to serve while it is cut off", || {
            test.site.run(&format!("fitness {standby}")) == "-100"
        });
        test.members.press_and_talk();
        test.heal(&format!("heal {standby}"));
        assert_eq!(test.active, active);
    });
}

#[test]
fn etcd_loses_its_leader_and_then_all_its_members() {
    with_load(|test| {
        let leader = test.site.run("leader");
        test.site.run(&format!("crash {leader}"));
        test.members.press_and_talk();
        test.churn.await_durable_changes();
        test.heal(&format!("start {leader}"));

        test.site.run("crash e1; crash e2; crash e3");
        await_status("a", json!({"role": "active", "store": "down"}));
        test.members.press_and_talk();
        let mut new = Members::join(&api(), "rescue", 2);
        new.press_and_talk();
        assert_eq!(api().patch("/v1/calls/rescue", json!({})).expect(200)["durable"], false);
        test.heal("start e1; start e2; start e3");

        assert_eq!(test.active, "a");
        test.fail_over("crash", "start");
        new.press_and_talk();
    });
}
