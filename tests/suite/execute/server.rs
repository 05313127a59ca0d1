//! A mirror on loopback, with the faults of real ones.

use std::collections::BTreeMap;
use std::io::{BufRead, BufReader, Write};
use std::net::{TcpListener, TcpStream};
use std::sync::{Arc, Mutex, MutexGuard};

#[derive(Default)]
pub struct Site {
    /// By path.
    pub files: BTreeMap<String, Vec<u8>>,
    pub redirects: BTreeMap<String, String>,
    /// Each connection is closed after this many bytes of its body.
    pub drops_after: Option<usize>,
    pub ignores_ranges: bool,
    /// This many of the next requests get HTTP 503.
    pub busy_for: usize,
    /// The head of each request so far, in lower case.
    pub requests: Vec<String>,
    /// It runs after each reply.
    pub after_reply: Option<fn(&mut Site)>,
}

impl Site {
    /// How often a path with this part was asked for.
    pub fn asked(&self, part: &str) -> usize {
        self.requests.iter().filter(|head| head.lines().next().unwrap().contains(part)).count()
    }

    fn reply(&mut self, head: String) -> Vec<u8> {
        let path = head.split([' ', '?']).nth(1).unwrap_or_default().to_owned();
        let head = head.to_lowercase();
        let from = head
            .lines()
            .find_map(|line| line.strip_prefix("range: bytes=")?.strip_suffix('-')?.parse().ok());
        self.requests.push(head);
        let reply = |status: &str, body: &[u8], sent: usize| {
            let head = format!(
                "HTTP/1.1 {status}\r\ncontent-length: {}\r\nconnection: close\r\n\r\n",
                body.len()
            );
            [head.as_bytes(), &body[..sent.min(body.len())]].concat()
        };
        let sent = self.drops_after.unwrap_or(usize::MAX);
        if self.busy_for > 0 {
            self.busy_for -= 1;
            return reply("503 Busy", b"", 0);
        }
        match (
            self.redirects.get(&path),
            self.files.get(&path),
            from.filter(|_| !self.ignores_ranges),
        ) {
            (Some(target), ..) => reply(&format!("301 Moved\r\nlocation: {target}"), b"", 0),
            (_, None, _) => reply("404 Not Found", b"", 0),
            (_, Some(file), None) => reply("200 OK", file, sent),
            (_, Some(file), Some(from)) => {
                let status = format!(
                    "206 Partial\r\ncontent-range: bytes {from}-{}/{}",
                    file.len() - 1,
                    file.len()
                );
                reply(&status, &file[from..], sent)
            }
        }
    }
}

pub struct Mirror {
    pub url: String,
    site: Arc<Mutex<Site>>,
}

impl Mirror {
    pub fn start() -> Self {
        let (listener, site) =
            (TcpListener::bind("127.0.0.1:0").unwrap(), Arc::<Mutex<Site>>::default());
        let mirror =
            Self { url: format!("http://{}", listener.local_addr().unwrap()), site: site.clone() };
        let respond = move |mut stream: TcpStream| {
            let lines = BufReader::new(&stream).lines().map_while(Result::ok);
            let head = Vec::from_iter(lines.take_while(|line| !line.is_empty())).join("\n");
            let mut site = site.lock().unwrap();
            let reply = site.reply(head);
            site.after_reply.inspect(|act| act(&mut site));
            drop(site);
            // A client that reads slowly must not hold up the others.
            std::thread::spawn(move || stream.write_all(&reply));
        };
        std::thread::spawn(move || listener.incoming().flatten().for_each(respond));
        mirror
    }

    pub fn site(&self) -> MutexGuard<'_, Site> {
        self.site.lock().unwrap()
    }

    pub fn put(&self, path: &str, content: impl Into<Vec<u8>>) {
        self.site().files.insert(path.into(), content.into());
    }
}
