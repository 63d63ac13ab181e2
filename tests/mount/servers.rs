//! NFS and Samba, configured as the manual says, on loopback in a network of their own.

use std::fs;

use crate::support::*;

fn recipe(rig: &Rig, language: &str) -> String {
    let (_, rest) =
        include_str!("../../docs/server.md").split_once(&format!("```{language}\n")).unwrap();
    let text = rest.split_once("```").unwrap().0;
    text.replace("/mnt/data", rig.root.join("mnt").to_str().unwrap())
}

fn isolated() -> Rig {
    let rig = Rig::new(6, "");
    rig.isolate_network();
    rig.sh("ip address add 192.168.1.1/24 dev lo; mount -t tmpfs none /run; mount -t tmpfs none /var/lib");
    fs::write(rig.root.join("original"), noise(1, 5 * MIB)).unwrap();
    rig.mount_with(&["-o", "allow_other,dirsync"]);
    rig.sh("chmod 777 mnt");
    rig
}

#[test]
#[ignore = "needs nfs-ganesha: scripts/test.sh --servers"]
fn nfs_serves_files_that_the_kernel_has_forgotten() {
    let rig = isolated();
    let settings = "NFS_CORE_PARAM { Protocols = 3, 4; Enable_NLM = false; Enable_RQUOTA = false; Enable_UDP = false; }
        NFSv4 { Graceless = true; Only_Numeric_Owners = true; } NFS_KRB5 { Active_krb5 = false; }\n";
    fs::write(rig.root.join("ganesha.conf"), [settings, &recipe(&rig, "ganesha")].concat())
        .unwrap();
    let nfs = |path: &str| format!("'nfs://192.168.1.1/data/{path}?version=4'");
    let nfs3 = |path: &str| format!("nfs://192.168.1.1{}", rig.at(path).display());
    rig.sh("mkdir /run/rpcbind");
    let _portmapper = rig.start("rpcbind", "-f");
    eventually("the port mapper answers", || rig.try_sh("rpcinfo -p").code == 0);
    let start = || {
        rig.sh("mkdir -p /var/lib/nfs/ganesha");
        let server =
            rig.start("ganesha.nfsd", "-F -f ganesha.conf -L ganesha.log -p /run/ganesha.pid");
        eventually("it serves", || {
            rig.try_sh(&format!("timeout 5 nfs-ls {}", nfs("deep"))).code == 0
        });
        server
    };
    rig.sh("mkdir -p -m 777 mnt/deep/er; touch mnt/deep/er/{1..2000}");
    let check = || {
        for url in [&nfs as &dyn Fn(&str) -> String, &nfs3] {
            assert_eq!(rig.sh(&format!("nfs-ls {} | wc -l", url("deep/er"))).out, "2001\n");
            rig.sh(&format!("nfs-cat {} | cmp - original", url("deep/er/copy")));
        }
    };
    let server = start();
    // Debian 12's client cannot write more than a page by version 4.
    rig.sh(&format!("nfs-cp original {}", nfs3("deep/er/copy")));
    check();
    // The server keeps its handles, and the kernel drops the inodes behind them.
    rig.sh("mount -i -o remount mnt");
    check();
    drop(server);
    rig.crash();
    rig.delete([0, 1]);
    rig.mount_with(&["-o", "allow_other,dirsync"]);
    let _server = start();
    check();
}

#[test]
#[ignore = "needs Samba: scripts/test.sh --servers"]
fn samba_shares_a_pool_and_its_previous_versions() {
    let rig = isolated();
    let settings = "[global]\ninterfaces = lo\nbind interfaces only = yes\nmap to guest = bad user\nguest ok = yes\n\
        load printers = no\nlog file = /run/samba.log\n";
    fs::write(rig.root.join("smb.conf"), [settings, &recipe(&rig, "samba")].concat()).unwrap();
    rig.sh("mkdir -p /run/samba /var/lib/samba/private; mount -t tmpfs none /var/cache; mount -t tmpfs none /var/log; mkdir /var/{cache,log}/samba");
    let client = |commands: &str| {
        rig.try_sh(&format!("smbclient -s smb.conf -N //127.0.0.1/data -c '{commands}'"))
    };
    let start = || {
        // All its helpers end with its PID namespace.
        let server =
            rig.start("unshare", "--pid --kill-child smbd -F --no-process-group -s smb.conf");
        eventually("it serves", || client("ls").code == 0);
        server
    };
    let server = start();
    client("mkdir Földer; put original Földer/first; put original gone; rename Földer/first Földer/second; del gone; setmode Földer/second +h").exits(0);
    let taken = rig.sh("udlrcfs snapshot create mnt").out;
    rig.sh(
        "udlrcfs snapshot create mnt named; printf changed | dd of=mnt/Földer/second conv=notrunc",
    );
    let token =
        format!("@GMT-{}", taken.trim().replace('-', ".").replace('T', "-").replace('Z', ""));
    client("allinfo Földer/second").exits(0).says(&token);
    client(&format!("get {token}/Földer/second previous")).exits(0);
    rig.sh("cmp original previous; head -c7 mnt/Földer/second | grep changed; cp previous mnt/Földer/second");
    drop(server);
    rig.umount();
    rig.delete([0, 1]);
    rig.mount_with(&["-o", "allow_other"]);
    let _server = start();
    client("get FÖLDER/SECOND back; allinfo Földer/second").exits(0).says("attributes: HA");
    assert_eq!(rig.sh("cmp original back; ls mnt").out, "Földer\n");
}
