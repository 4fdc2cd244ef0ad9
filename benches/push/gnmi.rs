//! A gNMI client that subscribes to every test's latest interval: STREAM and ON_CHANGE, as typed leaves.

use std::net::{Ipv4Addr, SocketAddr};
use std::sync::{Arc, mpsc};

use bytes::{Buf, Bytes, BytesMut};
use h2::{RecvStream, SendStream};
use hyper::Request;
use prost::Message;
use rustls::pki_types::CertificateDer;
use rustls::{ClientConfig, RootCertStore};
use tokio::net::TcpStream;
use tokio::runtime::{Builder, Runtime};
use tokio_rustls::TlsConnector;

use crate::common::{AgentBuilder, PATIENCE, free_port, password_setting};
use crate::gnmi_messages::{SubscribeRequest, SubscribeResponse};
use crate::receiver::{IntervalIds, Receiver};

/// No administrator, so that access control has its cost.
const USER: &str = "collector";
const PASSWORD: &str = "only for the benchmark";
/// Of HTTP/2's flow control.
const WINDOW: u32 = 4 << 20;
/// Before each gRPC message: whether it is compressed, and its length.
const FRAME_HEADER: usize = 5;

/// Where an agent serves gNMI.
pub struct Server {
    address: SocketAddr,
    certificate: CertificateDer<'static>,
}

pub struct Subscriber {
    _runtime: Runtime,
    inbox: mpsc::Receiver<Arrival>,
    messages: usize,
    leaves: usize,
    bytes: usize,
}

/// What is kept of a `SubscribeResponse`.
struct Arrival {
    results: Vec<IntervalIds>,
    leaves: usize,
    bytes: usize,
    is_sync: bool,
}

impl Server {
    /// Puts a certificate and its key into the agent's folder.
    pub fn new(agent: &AgentBuilder) -> Self {
        let address = SocketAddr::from((Ipv4Addr::LOCALHOST, free_port()));
        let made = rcgen::generate_simple_self_signed([address.ip().to_string()]).unwrap();
        agent.write("agent.crt", made.cert.pem());
        agent.write("agent.key", made.signing_key.serialize_pem());
        Self { address, certificate: made.cert.der().clone() }
    }

    pub fn add_settings(&self, agent: AgentBuilder) -> AgentBuilder {
        agent
            .settings("tls = { certificate = 'agent.crt', key = 'agent.key' }")
            .settings(&format!("gnmi.listen = ['{}']", self.address))
            .user(USER, &password_setting(PASSWORD))
    }

    /// Returns when the present values have all come.
    pub fn subscribe(&self) -> Subscriber {
        let runtime = Builder::new_multi_thread().worker_threads(1).enable_all().build().unwrap();
        let (arrivals, inbox) = mpsc::channel();
        let (requests, responses) = runtime.block_on(self.call());
        runtime.spawn(async move {
            read(responses, arrivals).await;
            drop(requests);
        });
        while !inbox.recv_timeout(PATIENCE).expect("gNMI's sync_response").is_sync {}
        Subscriber { _runtime: runtime, inbox, messages: 0, leaves: 0, bytes: 0 }
    }

    #[expect(deprecated, reason = "ring is the agent's provider too")]
    async fn call(&self) -> (SendStream<Bytes>, RecvStream) {
        let mut roots = RootCertStore::empty();
        roots.add(self.certificate.clone()).unwrap();
        let mut config =
            ClientConfig::builder_with_provider(Arc::new(rustls::crypto::ring::default_provider()))
                .with_safe_default_protocol_versions()
                .unwrap()
                .with_root_certificates(roots)
                .with_no_client_auth();
        config.alpn_protocols = vec![b"h2".to_vec()];
        let socket = TcpStream::connect(self.address).await.unwrap();
        let tls =
            TlsConnector::from(Arc::new(config)).connect(self.address.ip().into(), socket).await.unwrap();
        let (client, connection) = h2::client::Builder::new()
            .initial_window_size(WINDOW)
            .initial_connection_window_size(WINDOW)
            .handshake(tls)
            .await
            .unwrap();
        tokio::spawn(connection);

        let request = Request::post(format!("https://{}/gnmi.gNMI/Subscribe", self.address))
            .header("content-type", "application/grpc")
            .header("te", "trailers")
            .header("username", USER)
            .header("password", PASSWORD);
        let (response, mut requests) =
            client.ready().await.unwrap().send_request(request.body(()).unwrap(), false).unwrap();
        let message = SubscribeRequest::latest_intervals().encode_to_vec();
        let frame = [&[0][..], &(message.len() as u32).to_be_bytes(), &message].concat();
        requests.send_data(frame.into(), false).unwrap();
        let (head, responses) = response.await.unwrap().into_parts();
        assert!(!head.headers.contains_key("grpc-status"), "Subscribe was refused: {head:?}");
        (requests, responses)
    }
}

impl Receiver for Subscriber {
    fn name(&self) -> &'static str {
        "gNMI"
    }

    fn take(&mut self) -> Vec<IntervalIds> {
        let mut results = Vec::new();
        for arrival in self.inbox.try_iter() {
            self.messages += 1;
            self.leaves += arrival.leaves;
            self.bytes += arrival.bytes;
            results.extend(arrival.results);
        }
        results
    }

    fn summary(&self) -> String {
        let [leaves, bytes] = [self.leaves, self.bytes].map(|sum| sum / self.messages.max(1));
        format!("{} notifications; {leaves} leaves in {bytes} bytes each", self.messages)
    }
}

async fn read(mut responses: RecvStream, arrivals: mpsc::Sender<Arrival>) {
    let mut input = BytesMut::new();
    while let Some(Ok(data)) = responses.data().await {
        responses.flow_control().release_capacity(data.len()).unwrap();
        input.extend_from_slice(&data);
        while let Some(mut length) = input.get(1..FRAME_HEADER)
            && let bytes = FRAME_HEADER + length.get_u32() as usize
            && input.len() >= bytes
        {
            let response = SubscribeResponse::decode(&input.split_to(bytes)[FRAME_HEADER..]).unwrap();
            let (notification, is_sync) = (response.update.unwrap_or_default(), response.sync_response);
            let (results, leaves) = (notification.results(), notification.update.len());
            if arrivals.send(Arrival { results, leaves, bytes, is_sync }).is_err() {
                return;
            }
        }
    }
    if let Ok(Some(trailers)) = responses.trailers().await {
        println!("    gNMI: the agent has ended the subscription with {trailers:?}");
    }
}
