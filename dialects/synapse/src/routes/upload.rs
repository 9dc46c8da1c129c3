//! `POST` with the token of a transfer offer.

use std::io;
use std::sync::Arc;

use http_body::Body as _;
use isogloss_core::Cause;
use isogloss_core::http::{
    self, Body, HeaderValue, Request, RequestExt, Response, StatusCode, header,
};
use tokio::io::{AsyncWrite, AsyncWriteExt};

use super::{failure, refuse};
use crate::dialect::Shared;
use crate::offers::{Offer, Purpose};
use crate::{AddOptions, Archive, CommandError, commands};

pub(super) async fn answer(shared: Arc<Shared>, request: Request) -> Response {
    let Some(token) = request.bearer() else {
        let mut response = refuse(
            &shared,
            &request,
            Cause::Missing,
            "an upload needs an offer's token",
        );
        let bearer = HeaderValue::from_static("Bearer");
        response
            .headers_mut()
            .insert(header::WWW_AUTHENTICATE, bearer);
        return response;
    };
    let token = token.to_owned();
    // A task of its own, so that the socket gets its verdict even if this request is abandoned.
    let transfer =
        tokio::spawn(async move { transfer(&shared, &token, request.into_body()).await });
    match transfer.await {
        Ok(Ok(response)) => response,
        Ok(Err(error)) => failure(&error),
        Err(_) => http::empty(StatusCode::INTERNAL_SERVER_ERROR),
    }
}

async fn transfer(shared: &Shared, token: &str, body: Body) -> Result<Response, CommandError> {
    let Some(offer) = shared.offers.take(&shared.hub, token).await? else {
        let text = "the token is unknown, used or expired";
        return Ok(http::text(StatusCode::FORBIDDEN, text));
    };
    let _turn = shared.offers.turn().await;
    let outcome = match &offer.purpose {
        Purpose::Torrent(options) => take_torrent(shared, &offer, options, body).await,
        Purpose::Files { path } => take_files(shared, &offer, path, body).await,
    };
    if let Err(error) = &outcome {
        let verdict = error.clone().into_message(Some(offer.serial));
        shared.offers.answer(&offer, &verdict).await;
    }
    outcome.map(|()| http::empty(StatusCode::OK))
}

/// Succeeds once the file has arrived. Only then does sycli read the verdict from its socket.
async fn take_torrent(
    shared: &Shared,
    offer: &Offer,
    options: &AddOptions,
    body: Body,
) -> Result<(), CommandError> {
    let mut metainfo = Vec::new();
    receive(shared, body, offer.size, &mut metainfo).await?;
    let call = shared.call(offer.principal());
    let add = async {
        let id = shared
            .backend()
            .add_torrent(&call, metainfo.into(), options.clone());
        commands::added(shared, offer.serial, id.await?).await
    };
    let verdict = add
        .await
        .unwrap_or_else(|error| error.into_message(Some(offer.serial)));
    shared.offers.answer(offer, &verdict).await;
    Ok(())
}

/// Succeeds once the files are in place, for the protocol has no message to say so.
async fn take_files(
    shared: &Shared,
    offer: &Offer,
    path: &str,
    body: Body,
) -> Result<(), CommandError> {
    let spool =
        tempfile::tempfile_in(&shared.spool_dir).map_err(|error| cannot_keep(shared, error))?;
    let mut spool = tokio::fs::File::from_std(spool);
    receive(shared, body, offer.size, &mut spool).await?;
    let archive = Archive::check(spool.into_std().await, offer.size).await?;
    let call = shared.call(offer.principal());
    shared.backend().add_files(&call, path, archive).await
}

async fn receive(
    shared: &Shared,
    mut body: Body,
    size: u64,
    out: &mut (impl AsyncWrite + Unpin),
) -> Result<(), CommandError> {
    let wrong_size = |how| {
        CommandError::transfer_failed(format!(
            "the upload is {how} than the {size} bytes announced"
        ))
    };
    if body.size_hint().lower() > size {
        return Err(wrong_size("longer"));
    }
    let broken = |error: http::BodyError| CommandError::transfer_failed(error.to_string());
    let cannot_keep = |error| cannot_keep(shared, error);
    let mut left = size;
    while let Some(piece) = body.next().await.map_err(broken)? {
        left = left
            .checked_sub(piece.len() as u64)
            .ok_or_else(|| wrong_size("longer"))?;
        out.write_all(&piece).await.map_err(cannot_keep)?;
    }
    if left > 0 {
        return Err(wrong_size("shorter"));
    }
    out.flush().await.map_err(cannot_keep)
}

fn cannot_keep(shared: &Shared, error: io::Error) -> CommandError {
    shared.hub.count_storage_failure();
    tracing::error!(%error, "an upload could not be spooled");
    CommandError::transfer_failed(format!("the upload could not be kept: {error}"))
}
