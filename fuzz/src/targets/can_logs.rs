//! Any text, read as `encgate decode` reads it.

use encgate_core::can::log::{Content, LineError, Parser, Record};

fn parse(line: &str) -> Result<Option<Record<'_>>, LineError> {
    Parser::default().parse(line)
}

pub fn check(input: &[u8]) {
    let mut parser = Parser::default();
    for line in String::from_utf8_lossy(input).lines() {
        // A header changes how later lines are read, which must not panic either.
        let _ = parser.parse(line);
        let Ok(Some(record)) = parse(line) else { continue };
        assert!(line.contains(record.interface) && line.contains(record.time.unwrap_or_default()));
        assert_eq!(parse(&format!("{line} \r")).unwrap().as_ref(), Some(&record), "a line's end changes it");
        match record.content {
            Content::Frame(frame) => {
                // No digit of the data is made up.
                let mut digits = line.chars().map(|c| c.to_ascii_uppercase());
                assert!(frame.to_string()[4..].chars().all(|digit| digits.any(|c| c == digit)));
                let bytes: String = frame.data().iter().map(|byte| format!(" {byte:02X}")).collect();
                let screen = format!(" (1.5)  can0  {:03X}   [{}] {bytes}", frame.id(), frame.data().len());
                let expected = Record { time: Some("1.5"), interface: "can0", content: record.content };
                for written in [format!("(1.5) can0 {frame}"), screen] {
                    assert_eq!(parse(&written).unwrap().as_ref(), Some(&expected));
                }
                let id = frame.id();
                let length = frame.data().len();
                let vector = format!("1.5 1 {id:X} Rx d {length}{bytes}  Length = 1 BitCount = 2 ID = {id}");
                let pcan_1 = format!("7) 1.5 1 Rx {id:04X} - {length}{bytes}");
                let pcan_2 = format!("7 1.5 DT 1 {id:04X} Rx - {length}{bytes}");
                let expected = Record { interface: "1", ..expected };
                for written in [vector, pcan_1, pcan_2] {
                    assert_eq!(parse(&written).unwrap().as_ref(), Some(&expected), "{written}");
                }
            }
            Content::Error(error) => assert!(!error.in_words().is_empty()),
            Content::Foreign { .. } => {}
        }
    }
}
