//! baresip and linphonec, set up by the commands of the page "Connect a phone". Files take the place of the sound
//! card, and every other setting is the phone's default.

use std::fs;

use super::internet::Host;
use super::terminal::{Terminal, block};
use crate::media::sound::Sound;
use crate::support::*;

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Make {
    Baresip,
    Linphone,
}

pub(super) struct Softphone {
    pub(super) user: &'static str,
    make: Make,
    terminal: Terminal,
}

impl Softphone {
    /// Starts a phone, and waits until it has registered. It plays `microphone` from the start of its call.
    pub(super) fn start(make: Make, user: &'static str, host: &Host, microphone: &Sound) -> Self {
        let commands = match make {
            Make::Baresip => block("sh", "baresip").replace("alice", user),
            Make::Linphone => block("sh", "linphonec"),
        };
        let terminal = host.namespace.enter(|| Terminal::open(&commands));
        microphone.save(&terminal.home.path().join("microphone.wav"));
        match make {
            Make::Baresip => terminal.await_output("registered successfully"),
            Make::Linphone => {
                let home = terminal.home.path().display();
                terminal
                    .type_in(&format!("soundcard use files\nplay {home}/microphone.wav\nrecord {home}/heard.wav\n"));
                terminal.type_in(&block("text", "register").replace("bob", user));
                wait_until("linphonec to register", || {
                    terminal.type_in("status register\n");
                    std::thread::sleep(std::time::Duration::from_millis(100));
                    terminal.process.stdout().contains("registered, identity")
                });
            }
        }
        Self { user, make, terminal }
    }

    pub(super) fn dial(&self, name: &str) {
        let command = match self.make {
            Make::Baresip => block("text", "/dial"),
            Make::Linphone => block("text", "call fire"),
        };
        self.terminal.type_in(&command.replace("fire", name));
    }

    pub(super) fn answer(&self) {
        let (ringing, command) = match self.make {
            Make::Baresip => ("Incoming call", "a"),
            Make::Linphone => ("Receiving new incoming call", "answer\n"),
        };
        self.terminal.await_output(ringing);
        self.terminal.type_in(command);
    }

    pub(super) fn await_connection(&self) {
        self.terminal.await_output(match self.make {
            Make::Baresip => "Call established",
            Make::Linphone => "Media streams established",
        });
    }

    pub(super) fn press(&self, key: &str) {
        self.terminal.type_in(key);
        if self.make == Make::Linphone {
            self.terminal.type_in("\n");
        }
    }

    pub(super) fn hang_up(&self) {
        self.press(match self.make {
            Make::Baresip => "b",
            Make::Linphone => "terminate",
        });
    }

    /// Waits until the phone's call has ended, and returns all that it played in that call.
    pub(super) fn heard(mut self) -> Sound {
        let (ended, quit, file_name) = match self.make {
            Make::Baresip => ("terminated", "q", "-dec.wav"),
            Make::Linphone => (" ended", "quit", "heard.wav"),
        };
        self.terminal.await_output(ended);
        self.press(quit);
        self.terminal.process.succeed();
        let mut files = fs::read_dir(&self.terminal.home).unwrap().map(|entry| entry.unwrap().path());
        Sound::load(&files.find(|path| path.to_string_lossy().ends_with(file_name)).expect("a recording"))
    }
}
