"""A choice of the network, sharing and fleet tests, with User= set. $UPDATE_ENGINE_NETWORK_USER does that for all."""
# flake8: noqa: F401
import pytest
from fetch.test_network import (test_a_proxy_that_refuses_is_named, test_a_signed_url_expires_and_a_new_one_goes_on,
                                test_each_kind_of_failure_has_its_own_message, test_proxy,
                                test_resume_reconnects_after_the_server_has_hung_up,
                                test_status_shows_why_a_download_waits_and_for_how_long,
                                test_the_rate_limit_of_a_running_update_can_be_changed, url)
from fleet.test_hawkbit import (board, test_a_cancel_of_an_unknown_action_is_answered_and_the_next_one_installed,
                                test_a_client_certificate, test_a_confirmation_is_the_hooks_to_give,
                                test_what_cannot_be_installed_is_closed_as_a_failure)
from fleet.test_omaha import nebraska, test_replies_that_are_not_omaha, test_the_delta_that_fits_is_chosen
from share.test_sharing import (sharer, test_it_is_served_while_it_arrives_up_to_a_cap, test_peers_are_found_by_mdns,
                                test_peers_share_what_they_fetched_of_an_adaptive_payload)
from support.common import needs_root
from support.netchild import USER

pytestmark = needs_root


@pytest.fixture
def network_user():
    return USER
