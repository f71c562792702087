//! The floor participant's state machine (§6.2.4).

use std::collections::VecDeque;
use std::time::Duration;

use floorplane_wire::Ssrc;
use floorplane_wire::mcpt::{
    DenyCause, Field, Message, MessageType, MessageView, Purpose, QueueInfo, RevokeCause, Source,
};

use crate::Instant;
use crate::display::{Display, is_second_stream};

/// T100, T101 and T104: the interval at which Floor Release, Floor Request and Floor Queue Position Request are
/// repeated.
const REPEAT: Duration = Duration::from_secs(1);
/// C100, C101 and C104: how many times each of those messages is sent.
const SENDINGS: u8 = 3;
/// T103: after this long without media, the other party's burst is taken to be over.
const END_OF_MEDIA: Duration = Duration::from_secs(4);
/// T132: how long a grant waits for the user to press.
const QUEUED_GRANT: Duration = Duration::from_secs(2);
/// A queued user asks for its position at this interval, which also reveals if its request has been dropped.
const ASK_POSITION: Duration = Duration::from_secs(5);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum State {
    /// The standard's "has no permission" state.
    Listening,
    Requesting,
    Queued,
    /// The floor has been granted while the button was not pressed.
    Offered,
    /// The standard's "has permission" state.
    Talking,
    Releasing,
}

/// What the handset would tell its user.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Notice {
    Granted,
    Queued {
        position: u8,
    },
    Denied(DenyCause),
    Revoked(RevokeCause),
    /// The request is no longer in the queue.
    Cancelled,
    /// The server did not answer a request.
    NoAnswer,
}

/// One client in one call.
///
/// After any input, take its output by [`poll_message`](Self::poll_message) and
/// [`poll_notice`](Self::poll_notice), and call [`handle_timeout`](Self::handle_timeout) at its
/// [`deadline`](Self::deadline). Send media while it is [`State::Talking`].
#[derive(Debug)]
pub struct Handset {
    own_ssrc: Ssrc,
    audio_ssrc: Ssrc,
    state: State,
    /// The priority to ask for, while the button is down.
    pressed: Option<u8>,
    /// When the current state's timer expires, and how many times the state's message has been sent.
    timer: Option<(Instant, u8)>,
    end_of_media: Option<Instant>,
    display: Display,
    messages: VecDeque<Message>,
    notices: VecDeque<Notice>,
}

impl Handset {
    pub fn new(ssrc: Ssrc) -> Self {
        Self {
            own_ssrc: ssrc,
            audio_ssrc: ssrc,
            state: State::Listening,
            pressed: None,
            timer: None,
            end_of_media: None,
            display: Display::default(),
            messages: VecDeque::new(),
            notices: VecDeque::new(),
        }
    }

    pub fn state(&self) -> State {
        self.state
    }

    /// The SSRC to send media with, which is the one in the latest Floor Granted.
    pub fn audio_ssrc(&self) -> Ssrc {
        self.audio_ssrc
    }

    /// The audio SSRCs of the talkers that the handset has been told about.
    pub fn talkers(&self) -> impl Iterator<Item = Ssrc> {
        self.display.talkers()
    }

    /// The user presses the button.
    pub fn press(&mut self, now: Instant, priority: u8) {
        self.pressed = Some(priority);
        match self.state {
            State::Listening | State::Releasing => self.enter_sending(now, State::Requesting),
            State::Offered => self.start_talking(),
            State::Requesting | State::Queued | State::Talking => {}
        }
    }

    /// The user has pressed, and the call's set-up carried the request. If nothing answers it, a Floor Request is sent.
    pub fn press_implicitly(&mut self, now: Instant, priority: u8) {
        self.pressed = Some(priority);
        self.state = State::Requesting;
        self.timer = Some((now + REPEAT, 1));
    }

    /// The user lets go of the button.
    pub fn release(&mut self, now: Instant) {
        self.pressed = None;
        if !matches!(self.state, State::Listening | State::Releasing) {
            self.enter_sending(now, State::Releasing);
        }
    }

    /// Someone else's media has arrived.
    pub fn handle_media(&mut self, now: Instant) {
        self.end_of_media = Some(now + END_OF_MEDIA);
        if self.state == State::Releasing && self.display.talkers().all(|ssrc| ssrc != self.audio_ssrc) {
            self.listen();
        }
    }

    pub fn handle_message(&mut self, now: Instant, message: &MessageView<'_>) {
        let message_type = message.message_type();
        if message.asks_ack() {
            self.send(MessageType::Ack, &[Field::Source(Source::PARTICIPANT), Field::MessageType(message_type)]);
        }
        let cause = message.reject_cause().map_or(0, |reject| reject.cause);
        let waiting = matches!(self.state, State::Requesting | State::Queued);
        match message_type {
            MessageType::Granted => self.handle_granted(now, message),
            MessageType::Taken if self.display.accept(message) => {
                self.display.taken(message);
                self.end_of_media = Some(now + END_OF_MEDIA);
                // The button may still be down, and then a Floor Queue Position Info may follow.
                if matches!(self.state, State::Requesting | State::Releasing) {
                    self.listen();
                }
            }
            MessageType::Idle if self.display.accept(message) => {
                self.display.idle(message);
                match self.state {
                    State::Releasing => self.listen(),
                    State::Queued if !is_second_stream(message) => self.give_up(Notice::Cancelled),
                    _ => {}
                }
            }
            MessageType::ReleaseMultiTalker => {
                self.display.remove(message.ssrc());
                if self.state == State::Releasing && message.ssrc() == Some(self.audio_ssrc) {
                    self.listen();
                }
            }
            MessageType::Deny if waiting || (self.state == State::Listening && self.pressed.is_some()) => {
                self.give_up(Notice::Denied(DenyCause(cause)));
            }
            MessageType::Revoke if matches!(self.state, State::Talking | State::Offered) => {
                self.notices.push_back(Notice::Revoked(RevokeCause(cause)));
                self.release(now);
            }
            // A message with a queued user's ID is a dispatcher's copy, and is about someone else.
            MessageType::QueuePositionInfo if message.queued_user_id().is_none() => {
                if let Some(info) = message.queue_info() {
                    self.handle_position(now, info.position);
                }
            }
            // So is a notification that lists users.
            MessageType::QueuedFloorRequests if message.queued_users().is_some() => {}
            MessageType::QueuedFloorRequests if waiting && message.purpose() == Some(Purpose::CANCEL_NOTIFICATION) => {
                self.give_up(Notice::Cancelled);
            }
            _ => {}
        }
    }

    pub fn deadline(&self) -> Option<Instant> {
        self.timer.map(|(due, _)| due).into_iter().chain(self.end_of_media).min()
    }

    pub fn handle_timeout(&mut self, now: Instant) {
        if self.end_of_media.take_if(|due| *due <= now).is_some() {
            self.display.clear();
        }
        let Some((_, sent)) = self.timer.take_if(|(due, _)| *due <= now) else { return };
        match self.state {
            State::Offered => self.release(now),
            _ if sent < SENDINGS => self.send_state_message(now, sent),
            State::Requesting => self.give_up(Notice::NoAnswer),
            State::Queued => {
                self.notices.push_back(Notice::NoAnswer);
                self.release(now);
            }
            _ => self.listen(),
        }
    }

    pub fn poll_message(&mut self) -> Option<Message> {
        self.messages.pop_front()
    }

    pub fn poll_notice(&mut self) -> Option<Notice> {
        self.notices.pop_front()
    }

    /// A Floor Granted that arrives after the client has released is ignored (§6.2.4.6.8).
    fn handle_granted(&mut self, now: Instant, message: &MessageView<'_>) {
        if self.state == State::Releasing {
            return;
        }
        self.audio_ssrc = message.ssrc().unwrap_or(self.own_ssrc);
        match self.state {
            State::Talking | State::Offered => {}
            _ if self.pressed.is_some() => self.start_talking(),
            _ => {
                self.state = State::Offered;
                self.timer = Some((now + QUEUED_GRANT, 0));
            }
        }
    }

    fn handle_position(&mut self, now: Instant, position: u8) {
        match self.state {
            State::Queued if position == QueueInfo::NOT_QUEUED => self.give_up(Notice::Cancelled),
            _ if position == QueueInfo::NOT_QUEUED => {}
            State::Listening if self.pressed.is_none() => self.enter_sending(now, State::Releasing),
            State::Listening | State::Requesting | State::Queued => {
                self.state = State::Queued;
                self.timer = Some((now + ASK_POSITION, 0));
                self.notices.push_back(Notice::Queued { position });
            }
            _ => {}
        }
    }

    fn start_talking(&mut self) {
        self.state = State::Talking;
        self.timer = None;
        self.notices.push_back(Notice::Granted);
    }

    fn listen(&mut self) {
        self.state = State::Listening;
        self.timer = None;
    }

    fn give_up(&mut self, notice: Notice) {
        self.pressed = None;
        self.listen();
        self.notices.push_back(notice);
    }

    fn enter_sending(&mut self, now: Instant, state: State) {
        self.state = state;
        self.send_state_message(now, 0);
    }

    fn send_state_message(&mut self, now: Instant, sent: u8) {
        self.timer = Some((now + REPEAT, sent + 1));
        match self.state {
            State::Requesting => self.send(MessageType::Request, &[Field::Priority(self.pressed.unwrap_or(0))]),
            State::Queued => self.send(MessageType::QueuePositionRequest, &[]),
            _ => self.send(MessageType::Release, &[]),
        }
    }

    fn send(&mut self, message_type: MessageType, fields: &[Field<'_>]) {
        let mut message = Message::new(message_type, self.own_ssrc);
        for &field in fields.iter() {
            message.push(field).expect("a few numbers fit in a message");
        }
        self.messages.push_back(message);
    }
}
