//! A session's stream, as whole messages and for a thread that may block.

use std::time::Duration;

use bytes::BytesMut;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::runtime::Handle;
use tokio::time::{Instant, timeout, timeout_at};
use tokio_util::sync::CancellationToken;

use super::framing::{self, Decoder, Framing};
use super::transport::Stream;
use crate::budget::{Budget, Denied, MAX_STALL, Purpose, Reservation};
use crate::yang::cost::{self, DeniedRequest};

const MAX_MESSAGE_BYTES: usize = 32 << 20;
/// How much is read at once, and how much of a long message is gathered before it is sent.
const PART_BYTES: usize = 32 << 10;
const CLOSING_TIME: Duration = Duration::from_secs(1);

pub(super) struct Wire {
    stream: Box<dyn Stream>,
    runtime: Handle,
    /// Ends whatever is waiting.
    cancellation: CancellationToken,
    framing: Framing,
    decoder: Decoder,
    input: BytesMut,
    /// Whether a message has been begun and not ended.
    in_message: bool,
    budget: Budget,
    /// For the request that is arriving or being answered.
    memory: Reservation,
    /// While the rest of a request is being dropped.
    denied: Option<DeniedRequest>,
    last_input: Instant,
}

pub(super) enum Message {
    Whole(Vec<u8>),
    /// There was no memory for it, and only its start was kept.
    Denied(Vec<u8>, Denied),
}

/// Why the wire is of no further use.
#[derive(Debug)]
pub(super) enum WireError {
    /// The peer has gone, or the session was told to end.
    Ended,
    Framing(framing::Error),
}

impl Wire {
    pub fn new(
        stream: Box<dyn Stream>,
        runtime: Handle,
        cancellation: CancellationToken,
        budget: Budget,
    ) -> Self {
        let decoder = Decoder::new(MAX_MESSAGE_BYTES);
        let input = BytesMut::new();
        Self {
            stream,
            runtime,
            cancellation,
            framing: Framing::EndOfMessage,
            decoder,
            input,
            in_message: false,
            memory: budget.reservation(Purpose::Request),
            budget,
            denied: None,
            last_input: Instant::now(),
        }
    }

    pub fn framing(&self) -> Framing {
        self.framing
    }

    pub fn set_framing(&mut self, framing: Framing) {
        self.framing = framing;
        self.decoder.set_framing(framing);
    }

    /// The reservation of the request that was received last.
    pub fn memory(&self) -> &Reservation {
        &self.memory
    }

    /// Gives that reservation back.
    pub fn end_request(&mut self) {
        self.memory = self.budget.reservation(Purpose::Request);
    }

    /// The next message, or `None` if `interruption` ends first.
    pub fn receive(&mut self, interruption: impl Future<Output = ()>) -> Result<Option<Message>, WireError> {
        let runtime = self.runtime.clone();
        let cancellation = self.cancellation.clone();
        let message = async { self.read_message().await.map(Some) };
        runtime.block_on(async {
            tokio::select! {
                biased;
                () = cancellation.cancelled() => Err(WireError::Ended),
                message = message => message,
                () = interruption => Ok(None),
            }
        })
    }

    /// Sends a message, or the rest of one.
    pub fn send(&mut self, text: &str) -> Result<(), WireError> {
        self.write(text, true)
    }

    /// Sends and empties `text`, the next part of a message, once it is long enough to be worth it.
    pub fn drain(&mut self, text: &mut String) -> Result<(), WireError> {
        if text.len() >= PART_BYTES {
            self.write(text, false)?;
            text.clear();
        }
        Ok(())
    }

    /// Whether part of a message has gone out, so that nothing else can be sent in its place.
    pub fn is_in_message(&self) -> bool {
        self.in_message
    }

    /// Waits for something that another thread does.
    pub fn wait_for(&self, done: &CancellationToken) {
        self.runtime.block_on(self.cancellation.run_until_cancelled(done.cancelled()));
    }

    /// Ends the stream in good order (RFC 7589, Section 4), unless the peer is too slow for that.
    pub fn close(&mut self) {
        let _ = self.runtime.block_on(async { timeout(CLOSING_TIME, self.stream.shutdown()).await });
    }

    /// It can be dropped and called again. It blocks while it waits for memory, which holds up only this session.
    async fn read_message(&mut self) -> Result<Message, WireError> {
        loop {
            if let Some(mut message) = self.decoder.decode(&mut self.input).map_err(WireError::Framing)? {
                let denied = match self.denied.take() {
                    Some(request) => Some(request.cause(&message, &self.memory)),
                    None => self.memory.grow_to(cost::of_request(&message)).err(),
                };
                let Some(denied) = denied else { return Ok(Message::Whole(message)) };
                message = message[..message.len().min(DeniedRequest::HEAD_BYTES)].to_vec();
                self.end_request();
                return Ok(Message::Denied(message, denied));
            }
            let reserve = || self.memory.grow_to(cost::of_arriving(self.decoder.held().len()));
            if let Some(denied) = self.denied.take().or_else(|| reserve().err().map(DeniedRequest::new)) {
                self.drop_input(denied);
            }
            self.input.reserve(PART_BYTES);
            let read = self.stream.read_buf(&mut self.input);
            let read = match self.memory.is_large() {
                true => timeout_at(self.last_input + MAX_STALL, read).await,
                false => Ok(read.await),
            };
            match read {
                Ok(Ok(1..)) => self.last_input = Instant::now(),
                Ok(_) => return Err(WireError::Ended),
                Err(_) => self.drop_input(DeniedRequest::new(Denied::Stalled)),
            }
        }
    }

    fn drop_input(&mut self, mut denied: DeniedRequest) {
        denied.count(self.decoder.held());
        self.decoder.truncate(DeniedRequest::HEAD_BYTES);
        self.memory.set(0);
        self.denied = Some(denied);
    }

    /// Sends the next part of a message.
    pub fn write(&mut self, text: &str, is_last: bool) -> Result<(), WireError> {
        let mut output = Vec::with_capacity(text.len() + 32);
        self.framing.write_part(text.as_bytes(), &mut output);
        if is_last {
            self.framing.write_end(&mut output);
        }
        self.in_message = true;
        let holds_memory = !is_last || self.memory.is_large();
        for part in output.chunks(2 * PART_BYTES) {
            let write = async {
                self.stream.write_all(part).await?;
                self.stream.flush().await
            };
            let write = async {
                if holds_memory { self.budget.unless_stalled(write).await } else { Some(write.await) }
            };
            let written = self.runtime.block_on(self.cancellation.run_until_cancelled(write));
            written.flatten().and_then(Result::ok).ok_or(WireError::Ended)?;
        }
        self.in_message = !is_last;
        Ok(())
    }
}
