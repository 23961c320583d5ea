//! Small archives of each kind.

use std::io::{Cursor, Write};

use bytes::BufMut;
use md5::{Digest, Md5};

pub(crate) enum Target<'a> {
    Blob(&'a str, &'a [u8]),
    Redirect(&'a str),
}

/// A ZIM of format 6.1, with one cluster in zstd. Each name starts with its namespace, and the first is the main page's.
pub(crate) fn zim(entries: &[(&str, &str, Target)]) -> Vec<u8> {
    let mut sorted: Vec<_> = entries.iter().collect();
    sorted.sort_by_key(|(name, ..)| *name);
    let number = |wanted: &str| {
        sorted
            .iter()
            .position(|(name, ..)| *name == wanted)
            .unwrap() as u32
    };
    let (mut types, mut blobs, mut records) = (Vec::new(), Vec::new(), Vec::new());
    for (name, title, target) in &sorted {
        let (kind, place) = match *target {
            Target::Redirect(to) => (u16::MAX, vec![number(to)]),
            Target::Blob(media_type, bytes) => {
                types.extend([media_type, "\0"]);
                blobs.push(bytes);
                (blobs.len() as u16 - 1, vec![0, blobs.len() as u32 - 1])
            }
        };
        let mut record = [
            &kind.to_le_bytes()[..],
            &[0, name.as_bytes()[0], 0, 0, 0, 0],
        ]
        .concat();
        place
            .into_iter()
            .for_each(|number| record.put_u32_le(number));
        record.extend(format!("{}\0{title}\0", &name[2..]).bytes());
        records.push(record);
    }
    let (mut cluster, mut offset) = (Vec::new(), 4 * (blobs.len() + 1));
    for len in blobs.iter().map(|blob| blob.len()).chain([0]) {
        cluster.put_u32_le(offset as u32);
        offset += len;
    }
    cluster.extend(blobs.concat());
    let (mut file, mut pointers) = (
        [&[0; 80][..], types.concat().as_bytes(), b"\0"].concat(),
        Vec::new(),
    );
    for part in records
        .into_iter()
        .chain([[vec![5], zstd::encode_all(&cluster[..], 1).unwrap()].concat()])
    {
        pointers.put_u64_le(file.len() as u64);
        file.extend(part);
    }
    let (entries_at, end) = (file.len() as u64, (file.len() + pointers.len()) as u64);
    let mut header = &mut file[..];
    header.put_slice(b"ZIM\x04\x06\0\x01\0a made-up sample");
    [entries.len() as u32, 1]
        .into_iter()
        .for_each(|count| header.put_u32_le(count));
    [entries_at, u64::MAX, end - 8, 80]
        .into_iter()
        .for_each(|place| header.put_u64_le(place));
    [number(entries[0].0), u32::MAX]
        .into_iter()
        .for_each(|page| header.put_u32_le(page));
    header.put_u64_le(end);
    file.extend(pointers);
    [&file[..], &Md5::digest(&file)].concat()
}

pub(crate) fn zip(files: &[(String, Vec<u8>)]) -> Vec<u8> {
    let mut archive = zip::ZipWriter::new(Cursor::new(Vec::new()));
    for (name, content) in files {
        archive
            .start_file(name, zip::write::SimpleFileOptions::default())
            .unwrap();
        archive.write_all(content).unwrap();
    }
    archive.finish().unwrap().into_inner()
}

pub(crate) fn tar(files: &[(String, Vec<u8>)]) -> Vec<u8> {
    let mut archive = tar::Builder::new(Vec::new());
    for (name, content) in files {
        let mut header = tar::Header::new_gnu();
        header.set_size(content.len() as u64);
        archive
            .append_data(&mut header, name, &content[..])
            .unwrap();
    }
    archive.into_inner().unwrap()
}

pub(crate) fn gzip(bytes: &[u8]) -> Vec<u8> {
    let mut encoder = flate2::write::GzEncoder::new(Vec::new(), flate2::Compression::fast());
    encoder.write_all(bytes).unwrap();
    encoder.finish().unwrap()
}

pub(crate) fn bzip2(bytes: &[u8]) -> Vec<u8> {
    let mut encoder = bzip2::write::BzEncoder::new(Vec::new(), bzip2::Compression::fast());
    encoder.write_all(bytes).unwrap();
    encoder.finish().unwrap()
}

/// A zip as old programs write it: names are any bytes with no mark of their encoding, and the
/// count of entries has only 16 bits.
pub(crate) fn old_zip(files: &[(impl AsRef<[u8]>, impl AsRef<[u8]>)]) -> Vec<u8> {
    let (mut archive, mut directory) = (Vec::new(), Vec::new());
    for (name, content) in files {
        let (name, content) = (name.as_ref(), content.as_ref());
        // Version 2.0, no flags, stored, at midnight on 1 January 1980.
        let mut fields = b"\x14\0\0\0\0\0\0\0\x21\0".to_vec();
        fields.put_u32_le(crc32fast::hash(content));
        fields.put_u32_le(content.len() as u32);
        fields.put_u32_le(content.len() as u32);
        fields.put_u16_le(name.len() as u16);
        fields.put_u16_le(0);
        directory.extend([b"PK\x01\x02\x14\0", &fields[..], &[0; 10]].concat());
        directory.put_u32_le(archive.len() as u32);
        directory.extend(name);
        archive.extend([b"PK\x03\x04", &fields[..], name, content].concat());
    }
    let mut end = b"PK\x05\x06\0\0\0\0".to_vec();
    end.put_u16_le(files.len() as u16);
    end.put_u16_le(files.len() as u16);
    end.put_u32_le(directory.len() as u32);
    end.put_u32_le(archive.len() as u32);
    end.put_u16_le(0);
    [archive, directory, end].concat()
}
