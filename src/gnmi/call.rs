//! One RPC and its messages, for a thread that may block.

use std::future::poll_fn;
use std::sync::Arc;
use std::time::{Duration, Instant};

use bytes::Bytes;
use h2::{Reason, RecvStream, SendStream};
use prost::Message;
use tokio::runtime::Handle;

use super::request::{self, Context, Input};
use super::status::{Code, Status};
use super::{Gnmi, wire};
use crate::budget::{Denied, MAX_STALL, Purpose, Reservation};
use crate::datastore::{Client, Datastore, Waker};
use crate::yang::{Error, Tag};

/// For the messages of a stream after its first.
const MAX_LATER_BYTES: usize = 4 << 10;

pub(super) struct Call {
    pub datastore: Arc<Datastore>,
    pub client: Client,
    pub waker: Waker,
    server: Arc<Gnmi>,
    /// `None` once the client has sent all that it will.
    receiving: Option<RecvStream>,
    input: Input,
    /// For the request, and the reply of an RPC that has only one.
    memory: Reservation,
    sending: SendStream<Bytes>,
}

impl Call {
    pub fn new(server: Arc<Gnmi>, client: Client, receiving: RecvStream, sending: SendStream<Bytes>) -> Self {
        let datastore = server.datastore.clone();
        Self {
            waker: datastore.waker(),
            memory: datastore.budget.reservation(Purpose::Request),
            datastore,
            client,
            server,
            receiving: Some(receiving),
            input: Input::default(),
            sending,
        }
    }

    pub fn run(mut self, handler: fn(&mut Self) -> Result<(), Status>) {
        self.datastore.note_contact();
        let status = handler(&mut self).err().unwrap_or(Status::new(Code::Ok, ""));
        _ = self.sending.send_trailers(status.trailers());
    }

    /// Serves an RPC of one request and one reply, which `answer` gives encoded.
    pub fn unary<M: Message + Default>(
        &mut self,
        answer: fn(Context<'_>, M) -> Result<Vec<u8>, Status>,
    ) -> Result<(), Status> {
        let request = self.first_message()?;
        let reply = answer(
            Context { datastore: &self.datastore, client: &self.client, memory: &self.memory },
            request,
        )?;
        self.memory.set(reply.len());
        self.send(wire::header(reply.len()).to_vec())?;
        Ok(self.send(reply)?)
    }

    pub fn first_message<M: Message + Default>(&mut self) -> Result<M, Status> {
        let mut progress = Instant::now();
        loop {
            if let Some(message) = self.input.take(request::MAX_BYTES, &self.memory)? {
                return Ok(message);
            }
            if self.receiving.is_none() {
                return Err(Status::invalid("the client ended the RPC before a whole request"));
            }
            let Some(time_left) = MAX_STALL.checked_sub(progress.elapsed()) else {
                return Err(Status::new(Code::DeadlineExceeded, Denied::Stalled.to_string()));
            };
            if self.wait(Some(time_left))? {
                progress = Instant::now();
            }
        }
    }

    /// Waits for a later message. `None` if the client has sent its last.
    pub fn next_message<M: Message + Default>(&mut self) -> Result<Option<M>, Status> {
        loop {
            match (self.arrived_message()?, &self.receiving) {
                (None, Some(_)) => drop(self.wait(None)?),
                (None, None) if !self.input.is_empty() => {
                    return Err(Status::invalid("the client ended the RPC inside a message"));
                }
                (message, _) => return Ok(message),
            }
        }
    }

    /// Gives back the memory of the first message.
    pub fn release_request(&self) {
        self.memory.set(0);
    }

    /// A later message, if one is here.
    pub fn arrived_message<M: Message + Default>(&mut self) -> Result<Option<M>, Status> {
        self.check_user()?;
        self.input.take(MAX_LATER_BYTES, &self.memory)
    }

    /// Waits for input, the waker or the timeout, and says whether it was input. Fails if the client has gone.
    pub fn wait(&mut self, timeout: Option<Duration>) -> Result<bool, Status> {
        let Self { receiving, sending, waker, .. } = self;
        let arrival = Handle::current().block_on(async {
            tokio::select! {
                biased;
                _ = poll_fn(|context| sending.poll_reset(context)) => Err(gone()),
                Some(data) = async { Some(receiving.as_mut()?.data().await) } => Ok(Some(data)),
                () = waker.wait(timeout) => Ok(None),
            }
        });
        match (arrival?, receiving) {
            (Some(Some(data)), Some(receiving)) => {
                let data = data.map_err(|_| gone())?;
                self.input.push(&data, &self.memory)?;
                receiving.flow_control().release_capacity(data.len()).map_err(|_| gone())?;
                return Ok(!data.is_empty());
            }
            (Some(None), receiving) => *receiving = None,
            _ => {}
        }
        Ok(false)
    }

    /// Sends whole messages or parts of one, as fast as the client takes them.
    pub fn send(&mut self, bytes: Vec<u8>) -> Result<(), Error> {
        let gone = || Error::new(Tag::OperationFailed, gone().message);
        let mut rest = Bytes::from(bytes);
        while !rest.is_empty() {
            self.sending.reserve_capacity(rest.len());
            while self.sending.capacity() == 0 {
                let room = poll_fn(|context| self.sending.poll_capacity(context));
                let room = Handle::current().block_on(self.datastore.budget.unless_stalled(room));
                if !matches!(room, Some(Some(Ok(_)))) {
                    // Trailers would wait behind what the client does not take.
                    self.sending.send_reset(Reason::ENHANCE_YOUR_CALM);
                    return Err(gone());
                }
            }
            let part = rest.split_to(rest.len().min(self.sending.capacity()));
            self.sending.send_data(part, false).map_err(|_| gone())?;
        }
        Ok(())
    }

    pub fn send_message(&mut self, message: &impl Message) -> Result<(), Status> {
        let mut out = Vec::new();
        wire::framed(&mut out, |out| out.extend(message.encode_to_vec()));
        Ok(self.send(out)?)
    }

    fn check_user(&self) -> Result<(), Status> {
        match self.server.datastore.has_user(&self.client) {
            true => Ok(()),
            false => Err(Status::new(Code::Unauthenticated, "this user has been removed from the agent")),
        }
    }
}

fn gone() -> Status {
    Status::new(Code::Cancelled, "the client has gone")
}
