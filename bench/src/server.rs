//! JSON-RPC servers on loopback, and a client that costs little beside them.

use std::io::{BufRead, BufReader, Read, Write};
use std::net::{Ipv4Addr, TcpListener, TcpStream};
use std::path::Path;
use std::process::{Child, Command, Stdio};
use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};
use serde_json::{Value, json};

use crate::Options;

/// Killed when dropped.
pub struct Server {
    process: Child,
    pub port: u16,
}

impl Server {
    /// Without its log, which would cost it a line for each request, and with its states in memory.
    pub fn anvil(options: &Options, genesis: &Path) -> Result<Self> {
        Self::start(|port| {
            let mut anvil = Command::new(&options.anvil);
            anvil.args(["--quiet", "--host", "127.0.0.1", "--port", &port.to_string()]);
            anvil.args(["--hardfork", "cancun", "--prune-history", "20000"]);
            anvil.args(["--auto-impersonate", "--init"]).arg(genesis);
            anvil
        })
    }

    pub fn blockseek(options: &Options, db: &Path) -> Result<Self> {
        Self::start(|port| {
            let mut serve = Command::new(&options.binary);
            serve.arg("serve").arg(db).args(["--listen", &format!("127.0.0.1:{port}")]);
            serve
        })
    }

    fn start(command: impl FnOnce(u16) -> Command) -> Result<Self> {
        let port = TcpListener::bind((Ipv4Addr::LOCALHOST, 0))?.local_addr()?.port();
        let mut command = command(port);
        let process = command.stdout(Stdio::null()).spawn();
        let mut server = Self { process: process.with_context(|| format!("{command:?}"))?, port };
        while server.connect().is_err() {
            ensure!(server.process.try_wait()?.is_none(), "{command:?} ended");
            std::thread::sleep(Duration::from_millis(20));
        }
        Ok(server)
    }

    pub fn connect(&self) -> Result<Client> {
        let stream = TcpStream::connect((Ipv4Addr::LOCALHOST, self.port))?;
        stream.set_nodelay(true)?;
        Ok(Client(BufReader::new(stream)))
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        let _ = (self.process.kill(), self.process.wait());
    }
}

/// A whole HTTP request, made before the clock starts.
pub fn request(method: &str, params: Value) -> String {
    posted(json!({"jsonrpc": "2.0", "id": 1, "method": method, "params": params}))
}

/// The same, with a call for each of `params`.
pub fn batch(method: &str, params: &[Value]) -> String {
    let call =
        |(id, params)| json!({"jsonrpc": "2.0", "id": id, "method": method, "params": params});
    posted(params.iter().enumerate().map(call).collect())
}

fn posted(body: Value) -> String {
    let body = body.to_string();
    let headers = "Host: 127.0.0.1\r\nContent-Type: application/json";
    format!("POST / HTTP/1.1\r\n{headers}\r\nContent-Length: {}\r\n\r\n{body}", body.len())
}

/// One connection, kept alive.
pub struct Client(BufReader<TcpStream>);

impl Client {
    pub fn exchange(&mut self, request: &str) -> Result<Value> {
        self.0.get_mut().write_all(request.as_bytes())?;
        let (mut line, mut length) = (String::new(), 0);
        while self.0.read_line(&mut line)? > "\r\n".len() {
            line.make_ascii_lowercase();
            if let Some(value) = line.strip_prefix("content-length:") {
                length = value.trim().parse()?;
            }
            line.clear();
        }
        let mut body = vec![0; length];
        self.0.read_exact(&mut body)?;
        Ok(serde_json::from_slice(&body)?)
    }

    /// The `result` of a [`request`].
    pub fn ask(&mut self, request: &str) -> Result<Value> {
        let mut reply = self.exchange(request)?;
        match reply.get_mut("result") {
            Some(result) => Ok(result.take()),
            None => bail!("{request} got {reply}"),
        }
    }
}
