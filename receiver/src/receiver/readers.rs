//! Requests and wishes.

use bdisk_protocol::address::{Address, Resolved};
use bdisk_protocol::{ObjectRef, SitePath};

use super::Receiver;
use crate::assemble::SymbolStore;
use crate::holds::RequestId;
use crate::requests::{Extent, GrantedWish, WaitEstimate, Wanted, WishRefusal, WishState};

impl<S: SymbolStore> Receiver<S> {
    /// Asks for a whole file. If its [`Event::Answer`](crate::Event::Answer) comes at once, the request is a hit.
    pub fn handle_request(&mut self, path: SitePath) -> RequestId {
        self.request(Wanted::new(path, Extent::Whole))
    }

    /// As [`handle_request`](Self::handle_request), for any address and any part of its file.
    pub fn request(&mut self, wanted: Wanted) -> RequestId {
        let id = self.next_id();
        self.requests.open(id, wanted, &mut self.stock, &self.stale);
        id
    }

    /// Ends a request. What it embeds, and what it still lacked, stays wanted for a while.
    pub fn close_request(&mut self, id: RequestId) {
        self.requests.close(id, &mut self.stock);
    }

    /// Says that a request will be made again within seconds of being closed, as by a countdown that refreshes.
    ///
    /// Its pages then stay held in between, and the policy counts both as one request.
    pub fn postpone_request(&mut self, id: RequestId) {
        self.requests.postpone(id);
    }

    /// The path of an open request's file, or until that is known the one that it names.
    pub fn request_path(&self, id: RequestId) -> Option<&SitePath> {
        self.requests.path(id)
    }

    /// What an open request's address means, once it has been looked up.
    pub fn request_resolved(&self, id: RequestId) -> Option<&Resolved> {
        self.requests.resolved(id)
    }

    /// The pages that an open request takes.
    pub fn request_pages(&self, id: RequestId) -> &[ObjectRef] {
        self.requests.pages(id)
    }

    /// How an open request stands. `with_embeds` counts what a browser needs before it shows the file's text.
    pub fn estimate(&self, id: RequestId, with_embeds: bool) -> WaitEstimate {
        self.requests.estimate(id, with_embeds, &self.stock)
    }

    /// Gets the file at `address` and all that it may embed or play, and keeps them through updates however small the cache is.
    pub fn add_wish(&mut self, address: Address) -> Result<GrantedWish, WishRefusal> {
        let id = self.next_id();
        self.wishes.add(id, address, &mut self.stock, &self.stale)
    }

    /// Takes a wish of an earlier run, before [`restore`](Self::restore). `None` if there are too many.
    pub fn restore_wish(&mut self, address: Address) -> Option<RequestId> {
        let id = self.next_id();
        if self
            .wishes
            .restore(id, address, &mut self.stock, &self.stale)
        {
            Some(id)
        } else {
            None
        }
    }

    /// Makes a wish the newest, since another reader has made it too. The oldest are the first to be displaced.
    pub fn renew_wish(&mut self, id: RequestId) {
        self.wishes.renew(id);
    }

    /// Ends a wish, and lets its pages go.
    pub fn remove_wish(&mut self, id: RequestId) {
        self.wishes.remove(id, &mut self.stock.holds);
    }

    /// Says that the file of a wish is a redirect to `address`, which the wish then stands for.
    pub fn redirect_wish(&mut self, id: RequestId, address: Address) {
        self.wishes
            .redirect(id, address, &mut self.stock, &self.stale);
    }

    /// How a wish stands, unless it has been removed.
    pub fn wish_state(&self, id: RequestId) -> Option<WishState> {
        self.wishes.state(id, &self.stock, &self.stale)
    }

    fn next_id(&mut self) -> RequestId {
        self.issued_ids += 1;
        RequestId(self.issued_ids)
    }
}
