//! A session's stream, as whole messages and for a thread that may block.

use std::future::{pending, ready};
use std::time::Duration;

use bytes::BytesMut;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::runtime::Handle;
use tokio::sync::watch;
use tokio_util::sync::CancellationToken;

use super::framing::{self, Decoder, Framing};
use super::transport::Stream;

/// Some 100,000 configured tests.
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
}

/// Why the wire is of no further use.
#[derive(Debug)]
pub(super) enum WireError {
    /// The peer has gone, or the session was told to end.
    Ended,
    Framing(framing::Error),
}

impl Wire {
    pub fn new(stream: Box<dyn Stream>, runtime: Handle, cancellation: CancellationToken) -> Self {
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
        }
    }

    pub fn framing(&self) -> Framing {
        self.framing
    }

    pub fn set_framing(&mut self, framing: Framing) {
        self.framing = framing;
        self.decoder.set_framing(framing);
    }

    /// The next message, or `None` if there is `activity` or `wait` passes first.
    pub fn receive(
        &mut self,
        activity: Option<&mut watch::Receiver<()>>,
        wait: Option<Duration>,
    ) -> Result<Option<Vec<u8>>, WireError> {
        let Self { stream, runtime, cancellation, decoder, input, .. } = self;
        let message = async {
            loop {
                if let Some(message) = decoder.decode(input).map_err(WireError::Framing)? {
                    return Ok(Some(message));
                }
                input.reserve(PART_BYTES);
                if !matches!(stream.read_buf(input).await, Ok(1..)) {
                    return Err(WireError::Ended);
                }
            }
        };
        let woken = async {
            match activity {
                Some(activity) => _ = activity.changed().await,
                None => pending().await,
            }
        };
        let waited = async {
            match wait {
                // A timer would take until its next tick.
                Some(Duration::ZERO) => ready(()).await,
                Some(wait) => tokio::time::sleep(wait).await,
                None => pending().await,
            }
        };
        runtime.block_on(async {
            tokio::select! {
                biased;
                () = cancellation.cancelled() => Err(WireError::Ended),
                message = message => message,
                () = woken => Ok(None),
                () = waited => Ok(None),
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
        let _ =
            self.runtime.block_on(async { tokio::time::timeout(CLOSING_TIME, self.stream.shutdown()).await });
    }

    fn write(&mut self, text: &str, is_last: bool) -> Result<(), WireError> {
        let mut output = Vec::with_capacity(text.len() + 32);
        self.framing.write_part(text.as_bytes(), &mut output);
        if is_last {
            self.framing.write_end(&mut output);
        }
        self.in_message = true;
        let written = self.runtime.block_on(self.cancellation.run_until_cancelled(async {
            self.stream.write_all(&output).await?;
            self.stream.flush().await
        }));
        written.and_then(Result::ok).ok_or(WireError::Ended)?;
        self.in_message = !is_last;
        Ok(())
    }
}
