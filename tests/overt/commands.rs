//! The command line.

use std::fs::{self, File};

use serde_json::json;

use crate::kit::{Origin, Overt, Way, command, fails, succeeds};

#[test]
fn a_first_run_needs_no_file_and_prints_what_to_try() {
    let arguments = ["--init", "--intercept", "Example.com", "--addr", "localhost:0"];
    let proxy = Overt::start_in(tempfile::tempdir().unwrap(), |folder| command(folder, &arguments));
    let printed = proxy.read("stdout");
    let lines: Vec<_> =
        printed.lines().filter(|line| line.contains("curl ")).filter_map(shlex::split).collect();
    let urls: Vec<_> = lines.iter().map(|words| &words[5]).collect();
    assert_eq!(urls, ["https://overt.test/fps/heartbeat", "https://example.com/"]);
    assert_eq!(lines[0][2], format!("http://{}", proxy.address));
    assert!(lines[0][4].starts_with(proxy.folder.path().to_str().unwrap()), "the CA is not under HOME");
    assert_eq!(fs::read_to_string(&lines[0][4]).unwrap(), proxy.route("/fps/ca.pem").text());
}

#[test]
fn a_start_that_fails_writes_nothing() {
    let taken = Origin::ok(Way::Plain).port;
    for (settings, expected) in [
        (json!({"listen": format!("127.0.0.1:{taken}")}), "choose another with --addr"),
        (json!({"upstream": {"extra_roots": ["absent.pem"]}}), "absent.pem"),
        (
            json!({"mitm": {"suffix": []}}),
            "overt.yml, line 1: mitm: unknown key \"suffix\"; the nearest is \"suffixes\"",
        ),
    ] {
        let folder = Overt::prepare(settings);
        let message = fails(&mut command(&folder, &["--init"]));
        assert!(message.contains(expected), "{message}");
        assert_eq!(fs::read_dir(&folder).unwrap().count(), 2);
    }
}

#[test]
fn interception_with_no_ca_names_the_remedy() {
    let message = fails(&mut command(&Overt::prepare(json!({})).path(), &[]));
    assert!(
        message.contains("a.test is to be intercepted") && message.contains("overt generate-ca"),
        "{message}"
    );
}

#[test]
fn flags_beat_the_file_and_overt_yml_beats_fpsd_yml() {
    let folder = tempfile::tempdir().unwrap();
    let dump = |flags: &[&str]| succeeds(command(&folder, flags).args(["config", "dump"]));
    fs::write(folder.path().join("fpsd.yml"), "listen: ':1'\nmitm: {domains: [fpsd.test]}").unwrap();
    assert!(dump(&[]).contains("fpsd.test"));
    let flagged = dump(&["-a", "127.0.0.1:2", "--intercept", "flag.test"]);
    assert!(
        flagged.contains("127.0.0.1:2") && flagged.contains("flag.test") && !flagged.contains("fpsd.test")
    );
    fs::write(folder.path().join("overt.yml"), "").unwrap();
    assert!(!dump(&[]).contains("fpsd.test") && dump(&["-c", "fpsd.yml"]).contains("fpsd.test"));
}

#[test]
fn keys_of_other_releases_are_warnings() {
    Overt::start(json!({"plugins": {"x": {}}})).logs(&["WARN", "key=plugins"]);
}

#[test]
fn explain_gives_the_action_and_the_setting_behind_it() {
    let folder = Overt::prepare(json!({
        "blocklist": ["*.ads.test"],
        "allowlist": ["ok.ads.test"],
        "mitm": {"suffixes": ["b.test"], "except": ["x.b.test"]},
        "access": {"deny_targets": ["::1"]},
    }));
    let expected = "\
        A.test.\tintercept\tmitm.domains has a.test\n\
        https://u:p@y.b.test:8443/?q\tintercept\tmitm.suffixes has b.test\n\
        x.b.test:1\ttunnel\tmitm.except has x.b.test\n\
        http://x.ads.test\tblock\tblocklist has *.ads.test\n\
        ok.ads.test\ttunnel\tallowlist has ok.ads.test, which beats the blocklist; not named for interception\n\
        http://a.test/\tforward\tplain HTTP needs no interception\n\
        ::1\tblock\t::1 is in access.deny_targets\n";
    let targets: Vec<_> = expected.lines().map(|line| line.split('\t').next().unwrap()).collect();
    assert_eq!(succeeds(command(&folder, &["explain"]).args(&targets)), expected);

    let (list, text) = (folder.path().join("list"), format!("\u{feff}{}\r\n\r\n", targets.join(" \r\n")));
    for bytes in [text.clone().into_bytes(), text.encode_utf16().flat_map(u16::to_le_bytes).collect()] {
        fs::write(&list, bytes).unwrap();
        assert_eq!(succeeds(command(&folder, &["explain", "-"]).stdin(File::open(&list).unwrap())), expected);
    }
}

#[test]
fn explain_answers_the_good_targets_and_then_fails() {
    let output =
        command(&Overt::prepare(json!({})).path(), &["explain", "not a name", "a.test"]).output().unwrap();
    assert!(output.stdout.starts_with(b"a.test\tintercept") && output.status.code() == Some(1));
    assert!(String::from_utf8(output.stderr).unwrap().contains("\"not a name\""));
}

#[test]
fn version_and_completions_need_no_valid_settings() {
    let folder = Overt::prepare(json!({"nonsense": 1}));
    for form in ["version", "--version"] {
        assert_eq!(
            succeeds(&mut command(&folder, &[form])),
            format!("overt {}\n", env!("CARGO_PKG_VERSION"))
        );
    }
    assert!(succeeds(&mut command(&folder, &["completions", "bash"])).contains("--intercept-all"));
}

#[test]
fn validate_refuses_a_folder_that_a_start_could_not_make() {
    for key in ["data_dir", "log_dir"] {
        let folder = tempfile::tempdir().unwrap();
        fs::write(folder.path().join("overt.yml"), format!("{key}: overt.yml/below")).unwrap();
        assert!(fails(&mut command(&folder, &["config", "validate"])).contains(key));
    }
}

#[test]
fn each_command_has_a_manual_page() {
    let folder = tempfile::tempdir().unwrap();
    succeeds(&mut command(&folder, &["man", "new/man1"]));
    for (page, word) in [("overt.1", "intercept"), ("overt-spp-client.1", "GRANT")] {
        assert!(fs::read_to_string(folder.path().join("new/man1").join(page)).unwrap().contains(word));
    }
}

#[test]
fn a_flag_that_a_command_would_pass_over_is_refused() {
    let folder = tempfile::tempdir().unwrap();
    for arguments in [&["--addr=:9", "watch"][..], &["--init", "generate-ca"], &["--capture", "version"]] {
        let output = command(&folder, arguments).output().unwrap();
        assert_eq!(output.status.code(), Some(2));
        assert!(String::from_utf8(output.stderr).unwrap().contains("is for the proxy"));
    }
}
