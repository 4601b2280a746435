use std::io::{Read as _, Write};
use std::net::TcpListener;
use std::sync::mpsc;

use encgate_core::devices::modbus::Table;
use encgate_core::model::Alarms;

use super::*;

const READ: Read = Read { table: Table::Holding, address: 0, count: 1 };
const HELD_UP: Duration = Duration::from_millis(300);

/// Takes the position with its first read, and makes a second before it gives the reading.
#[derive(Default)]
struct TwoReads(Option<Reading>);

impl Poller for TwoReads {
    fn begin(&mut self, _: std::time::Instant, _: bool) -> Read {
        self.0 = None;
        READ
    }

    fn answer(&mut self, at: std::time::Instant, registers: Result<&[u16], Exception>) -> Step {
        if let Some(reading) = self.0 {
            return Step::Done(None, reading);
        }
        let counts = registers.unwrap()[0].into();
        self.0 = Some(Reading { at, age_margin: Duration::ZERO, counts, velocity: None, alarms: Alarms::NONE });
        Step::Read(READ)
    }
}

/// Polls a device whose register counts its requests, from 1. The gateway's thread is held up at `held_up_at` of them.
async fn polled_counts(held_up_at: u8, pause: Duration) -> i64 {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let endpoint = Endpoint { host: "127.0.0.1".into(), port: listener.local_addr().unwrap().port() };
    let runtime = tokio::runtime::Handle::current();
    std::thread::spawn(move || {
        let (mut stream, _) = listener.accept().unwrap();
        let mut request = [0; 12];
        for number in 1.. {
            if stream.read_exact(&mut request).is_err() {
                break;
            }
            if number == held_up_at {
                let (began, has_begun) = mpsc::channel();
                runtime.spawn(async move {
                    began.send(()).unwrap();
                    std::thread::sleep(HELD_UP);
                });
                has_begun.recv().unwrap();
            }
            stream.write_all(&[request[0], request[1], 0, 0, 0, 5, 0, 3, 2, 0, number]).unwrap();
        }
    });
    let timeout = Duration::from_secs(10);
    let options =
        RequestOptions { unit_id: 0, timeout, lookup_timeout: timeout, pause, max_pause: pause, no_reply_hint: None };
    let mut connection = Connection::new(Line::Tcp(endpoint));
    connection.connect(&options).await.unwrap();
    connection.poll(&options, &mut TwoReads::default(), false).await.unwrap().1.counts
}

#[tokio::test]
async fn no_position_from_before_a_stall_becomes_a_reading() {
    assert!(polled_counts(1, Duration::ZERO).await > 1);
    assert!(polled_counts(2, Duration::from_millis(10)).await > 2);
}
