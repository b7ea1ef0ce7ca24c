//! `voxverify models fetch`, against a hub on loopback.

use std::fs;
use std::io::{Cursor, Write};
use std::os::unix::fs::PermissionsExt;
use std::path::Path;

use crate::support::web::Site;
use crate::support::*;

fn model(name: &str) -> Vec<u8> {
    fs::read(project(".assets/test-models").join(name)).unwrap()
}

/// As the publishers have them. ModelScope and Hugging Face both redirect to a store.
fn hub(request: &Message) -> (String, Vec<u8>) {
    match request.word(1) {
        "/models/iic/speech_campplus_sv_zh_en_16k-common_advanced/resolve/v1.0.0/campplus_cn_en_common.pt" => {
            ("302 Found\r\nLocation: /store/1".into(), Vec::new())
        }
        "/store/1" => ("200 OK".into(), model("campplus.pt")),
        "/openai/whisper-base/resolve/main/model.safetensors" => {
            ("200 OK".into(), model("whisper-base/model.safetensors"))
        }
        path if path.starts_with("/packages/") && path.ends_with("/silero_vad-6.3-py3-none-any.whl") => {
            let mut wheel = zip::ZipWriter::new(Cursor::new(Vec::new()));
            wheel.start_file("silero_vad/data/silero_vad.jit", zip::write::SimpleFileOptions::default()).unwrap();
            wheel.write_all(&model("silero_vad.jit")).unwrap();
            ("200 OK".into(), wheel.finish().unwrap().into_inner())
        }
        path if path.starts_with("/portal/") => ("200 OK".into(), b"<html>Sign in</html>".into()),
        _ => ("404 Not Found".into(), Vec::new()),
    }
}

fn fetch(folder: &Path, hub: &str, more: &[&str]) -> (i32, String) {
    outcome(program().env("VOXVERIFY_MODELS_DIR", folder).args(["models", "fetch", "--hub", hub]).args(more))
}

#[test]
fn each_model_is_downloaded_once_and_is_the_pinned_one() {
    let site = Site::start(None, hub);
    let url = format!("http://{}", site.address);
    let folder = tempfile::tempdir().unwrap();
    let models = folder.path().join("new/models");
    let asked = || site.requests.lock().unwrap().len();
    assert_eq!((fetch(&models, &url, &[]).0, asked()), (0, 3));
    assert!(!models.join("whisper-base").exists());
    assert_eq!((fetch(&models, &url, &["--digits"]).0, asked()), (0, 4));
    assert_eq!((fetch(&models, &url, &["--digits"]), asked()), ((0, format!("{}\n", models.display())), 4));
    for name in ["campplus.pt", "silero_vad.jit", "whisper-base/model.safetensors"] {
        assert!(fs::read(models.join(name)).unwrap() == model(name), "{name}");
        assert_eq!(models.join(name).metadata().unwrap().permissions().mode() & 0o777, 0o644);
    }

    fs::write(models.join("campplus.pt"), "my own").unwrap();
    let (code, printed) = fetch(&models, &url, &[]);
    assert!(code == 2 && printed.contains("campplus.pt is not the published CAM++"), "{printed}");
    assert_eq!(fs::read(models.join("campplus.pt")).unwrap(), b"my own");
}

#[test]
fn a_hub_that_fails_leaves_nothing_and_one_line_gives_the_way_with_a_folder() {
    let site = Site::start(None, hub);
    for (hub, cause) in [
        (format!("http://{}", vacant_address()), "refused"),
        (format!("http://{}/moved", site.address), "404"),
        (format!("http://{}/portal/", site.address), "SHA-256"),
    ] {
        let folder = tempfile::tempdir().unwrap();
        let (code, printed) = fetch(folder.path(), &hub, &[]);
        let says_all = ["cannot download CAM++", cause, "as campplus.pt in a folder", "VOXVERIFY_MODELS_DIR"];
        assert!(
            code == 2 && printed.lines().count() == 1 && says_all.iter().all(|it| printed.contains(it)),
            "{printed}"
        );
        assert_eq!(folder.path().read_dir().unwrap().count(), 0);
    }
}
