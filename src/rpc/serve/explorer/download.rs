//! Streams all the changes of an account, a slot or a token balance as CSV, oldest first.
//!
//! A blocking thread reads one snapshot and writes the CSV into a small channel, which the
//! response's body drains. So memory use is bounded however many rows there are, and a slow client
//! slows the reader down. A failure before the first bytes becomes an HTTP error. A later one
//! aborts the response, so that a browser does not keep a partial file as if it were complete.

use std::io::{self, Write};
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, ready};

use hyper::StatusCode;
use hyper::body::{Body, Bytes, Frame};
use hyper::header::{CONTENT_DISPOSITION, HeaderValue};
use jsonrpsee::server::{HttpBody, HttpResponse};
use tokio::sync::{Semaphore, mpsc};

use super::view::{Topic, View};
use crate::archive::Token;
use crate::archive::series::{SeriesChange, SeriesValue};
use crate::error::IoContext;
use crate::frontend::{self, ACCOUNT_CELLS, Transactions, escape_formula};
use crate::rpc::serve::http::error_response;
use crate::rpc::serve::methods::ServerState;
use crate::{B256, Error, Op, Result};

/// The most downloads at once. Each holds a thread and a snapshot for as long as its client takes.
const MAX_DOWNLOADS: usize = 4;
/// How much CSV is gathered before it is sent. More means fewer hand-overs between the threads, but
/// a later start of the response.
const CHUNK_BYTES: usize = 1 << 16;
/// How many chunks the writer may be ahead of the client, which bounds a download's memory.
const QUEUED_CHUNKS: usize = 2;
const SENDING: &str = "sending CSV";

/// A message from the thread that writes the CSV to the response's body.
enum Chunk {
    Bytes(Bytes),
    End,
    Failure(Error),
}

/// Sends what is written to the response's body. It blocks while the channel is full, and fails
/// once the client has disconnected.
struct ChunkWriter<'s>(&'s mpsc::Sender<Chunk>);

impl Write for ChunkWriter<'_> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        let sent = self.0.blocking_send(Chunk::Bytes(Bytes::copy_from_slice(bytes)));
        sent.map(|()| bytes.len()).map_err(|_| io::ErrorKind::BrokenPipe.into())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

/// The response's body. Only [`Chunk::End`] ends it normally. A failure, or a channel that closes
/// early, aborts the response.
struct CsvBody {
    /// The first message, which was received early in order to choose the HTTP status.
    first: Option<Chunk>,
    rest: mpsc::Receiver<Chunk>,
}

impl Body for CsvBody {
    type Data = Bytes;
    type Error = Error;

    fn poll_frame(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>>>> {
        let chunk = match self.first.take() {
            None => ready!(self.rest.poll_recv(context)),
            first => first,
        };
        Poll::Ready(match chunk.unwrap_or(Chunk::Failure(Error::Interrupted)) {
            Chunk::Bytes(bytes) => Some(Ok(Frame::data(bytes))),
            Chunk::End => None,
            Chunk::Failure(error) => Some(Err(error)),
        })
    }
}

/// Cells of a CSV line. `None` is an empty cell.
type Cells = Vec<Option<String>>;
/// A block, its op, and the values before and after it.
type CsvRow = (u64, Option<Op>, [Cells; 2]);

/// Formats one value of a slot or of a token balance. The last cell marks it if it is uncertain.
fn level_cells(topic: Topic, token: &Token, level: SeriesValue) -> Cells {
    let (value, is_uncertain) = (level.value(), matches!(level, SeriesValue::Uncertain(_)));
    let mark = |name: &str| is_uncertain.then(|| name.into());
    match topic {
        Topic::Slot(_) => vec![value.map(|it| B256::from(it).to_string()), mark("value")],
        _ => vec![
            value.map(|it| it.to_string()),
            value.and_then(|it| token.amount(it)),
            mark("balance"),
        ],
    }
}

/// Writes the whole CSV that the view's query asks for.
fn write(view: &View<'_>, out: ChunkWriter<'_>) -> Result<()> {
    let ((address, topic, _), blocks) = (view.subject()?, view.blocks()?);
    let (measure, is_token) = (topic.measure(address), matches!(topic, Topic::Token(_)));
    // This fails for a token address that is not a token, even if there would be no rows.
    view.unit(topic, *blocks.end())?;
    let names = match topic {
        Topic::Account => Vec::from(ACCOUNT_CELLS.map(|(name, _)| name)),
        Topic::Slot(_) => vec!["value", "uncertain"],
        Topic::Token(_) => vec!["balance", "amount", "uncertain"],
    };
    let rows: Box<dyn Iterator<Item = Result<CsvRow>>> = match topic {
        Topic::Account => Box::new(view.history(address, blocks).with_accounts()?.map(|change| {
            let cells = |account| Vec::from(ACCOUNT_CELLS.map(|(_, read)| read(&account)));
            change.map(|it| (it.block, Some(it.op), [it.before, it.after].map(cells)))
        })),
        _ => Box::new(view.shifts(&measure, blocks, false)?.map(|shift| {
            let SeriesChange { block, op, before, after } = shift?;
            let [old_unit, unit] = view.units_around(topic, block)?;
            let mut after = level_cells(topic, &unit, after);
            after.extend(is_token.then(|| unit.symbol.or(old_unit.symbol.clone())));
            Ok((block, op, [level_cells(topic, &old_unit, before), after]))
        })),
    };
    // Check the first row before anything is sent, while a failure can still become an HTTP error
    // with a message.
    let mut rows = rows.peekable();
    rows.next_if(Result::is_err).transpose()?;

    let mut csv = csv::WriterBuilder::new().buffer_capacity(CHUNK_BYTES).from_writer(out);
    let mut line = |cells: Cells| {
        let cells =
            cells.iter().map(|it| escape_formula(it.as_deref().unwrap_or_default()).into_owned());
        csv.write_record(cells).map_err(io::Error::other).context(SENDING)
    };
    let heading = (["block", "time", "transaction", "op"].map(String::from).into_iter())
        .chain(names.iter().map(|name| format!("before_{name}")))
        .chain(names.iter().copied().chain(is_token.then_some("symbol")).map(String::from))
        .chain(["transaction_hash".into()]);
    line(heading.map(Some).collect())?;
    let mut transactions = Transactions::new(view.snapshot);
    for row in rows {
        let (block, op, [before, after]) = row?;
        let made_by = view.made_by(&mut transactions, &measure, block)?;
        let when = [
            Some(block.to_string()),
            view.snapshot.header(block)?.timestamp.map(frontend::time),
            made_by.index.map(|index| index.to_string()),
            op.map(|op| op.to_string()),
        ];
        let hash = made_by.hash.map(|hash| hash.to_string());
        line(when.into_iter().chain(before).chain(after).chain([hash]).collect())?;
    }
    csv.flush().context(SENDING)
}

/// Serves the CSV downloads, and limits how many run at once.
pub(in crate::rpc::serve) struct Downloads {
    index: ServerState,
    permits: Arc<Semaphore>,
}

impl Downloads {
    pub const PATH: &str = "/explorer/changes.csv";

    pub fn new(index: ServerState) -> Self {
        Self { index, permits: Arc::new(Semaphore::new(MAX_DOWNLOADS)) }
    }

    /// Starts the download that the URL's `query` asks for, and returns once its first bytes or its
    /// error are ready.
    pub async fn respond(&self, query: &str) -> HttpResponse {
        let Ok(permit) = self.permits.clone().try_acquire_owned() else {
            return error_response(
                StatusCode::TOO_MANY_REQUESTS,
                "too many downloads; try again when one has finished\n",
            );
        };
        let query: std::collections::BTreeMap<_, _> =
            form_urlencoded::parse(query.as_bytes()).into_owned().collect();
        let address = query.get("address").and_then(|it| frontend::checked_address(it).ok());
        let ((sender, mut rest), index) = (mpsc::channel(QUEUED_CHUNKS), self.index.clone());
        tokio::task::spawn_blocking(move || {
            let check_cancelled =
                || if sender.is_closed() { Err(Error::Interrupted) } else { Ok(()) };
            let written = index
                .read(&check_cancelled, |it| write(&View::new(it, query), ChunkWriter(&sender)));
            drop(permit);
            let _ = sender.blocking_send(written.map_or_else(Chunk::Failure, |()| Chunk::End));
        });
        let first = rest.recv().await;
        if let Some(Chunk::Failure(error)) = first {
            return error_response(StatusCode::BAD_REQUEST, format!("{error}\n"));
        }
        let body = HttpBody::new(CsvBody { first, rest });
        let mut response = super::respond("text/csv; charset=utf-8", body);
        let name = format!("attachment; filename=\"{:#x}.csv\"", address.unwrap_or_default().0);
        response
            .headers_mut()
            .extend(HeaderValue::try_from(name).map(|it| (CONTENT_DISPOSITION, it)));
        response
    }
}
