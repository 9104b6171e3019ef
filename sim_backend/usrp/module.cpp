// A device for UHD that forwards every setting and every sample to an emulated B210 on loopback.
// It decides nothing itself: how the board behaves is in the Python files beside this one.
//
// A message is two 32-bit sizes, a line of words, and complex64 samples, chain after chain.

#include <uhd/device.hpp>
#include <uhd/exception.hpp>
#include <uhd/types/ranges.hpp>
#include <uhd/types/sensors.hpp>
#include <uhd/usrp/dboard_eeprom.hpp>
#include <uhd/usrp/mboard_eeprom.hpp>
#include <uhd/usrp/subdev_spec.hpp>
#include <uhd/version.hpp>

#include <netinet/in.h>
#include <netinet/tcp.h>
#include <sys/socket.h>
#include <unistd.h>

#include <cstring>
#include <mutex>
#include <sstream>

namespace {

using std::string;
constexpr size_t SAMPLE_BYTES = 8, PACKET_SAMPLES = 2040;

struct Reply {
    std::istringstream words;
    string samples;

    template <class T> T next() {
        T word{};
        words >> word;
        return word;
    }
    uhd::time_spec_t time() { return uhd::time_spec_t(next<double>()); }
};

template <class... Words> string line(const Words&... words) {
    std::ostringstream text;
    text.precision(17);
    ((text << words << ' '), ...);
    return text.str();
}

// Each streamer has connections of its own, so that one that blocks holds up no other.
class Connection {
public:
    explicit Connection(int port) : _socket(socket(AF_INET, SOCK_STREAM | SOCK_CLOEXEC, 0)) {
        sockaddr_in address{};
        address.sin_family = AF_INET;
        address.sin_port = htons(port);
        address.sin_addr.s_addr = htonl(INADDR_LOOPBACK);
        const int on = 1;
        setsockopt(_socket, IPPROTO_TCP, TCP_NODELAY, &on, sizeof on);
        if (connect(_socket, reinterpret_cast<sockaddr*>(&address), sizeof address) != 0) {
            close(_socket);
            throw uhd::io_error("no emulated board listens at that port");
        }
    }
    ~Connection() { close(_socket); }

    Reply ask(const string& words, const string& samples = "") {
        std::lock_guard<std::mutex> lock(_turn);
        uint32_t sizes[2] = {uint32_t(words.size()), uint32_t(samples.size())};
        string message = string(reinterpret_cast<char*>(sizes), sizeof sizes) + words + samples;
        move(message.data(), message.size(), true);
        move(reinterpret_cast<char*>(sizes), sizeof sizes, false);
        string text(sizes[0], 0), body(sizes[1], 0);
        move(text.data(), text.size(), false);
        move(body.data(), body.size(), false);
        if (text.compare(0, 3, "ok ") != 0) throw uhd::runtime_error(text);
        return {std::istringstream(text.substr(3)), std::move(body)};
    }

private:
    void move(char* bytes, size_t left, bool out) {
        while (left) {
            const ssize_t moved = out ? send(_socket, bytes, left, MSG_NOSIGNAL) : recv(_socket, bytes, left, 0);
            if (moved < 0 && errno == EINTR) continue;
            if (moved <= 0) throw uhd::io_error("the emulated board has gone");
            bytes += moved;
            left -= moved;
        }
    }

    const int _socket;
    std::mutex _turn;
};

// What the two streamers share. Later releases of UHD ask for more methods, which are harmless in earlier ones.
template <class Base> class Streamer : public Base {
public:
    Streamer(int port, const char* way, const uhd::stream_args_t& args)
        : _chains(std::max<size_t>(args.channels.size(), 1)), _data(port), _control(port) {
        if (args.cpu_format != "fc32") throw uhd::value_error("the emulated B210 streams only fc32");
        for (size_t at = 0; at < args.channels.size(); at++)
            if (args.channels[at] != at) throw uhd::value_error("the emulated B210 streams channel 0, or 0 and 1");
        _control.ask(line("stream", way, _chains, args.args.get("underflow_policy", "next_packet")));
    }
    size_t get_num_channels() const override { return _chains; }
    size_t get_max_num_samps() const override { return PACKET_SAMPLES; }
#if UHD_VERSION >= 4080000
    void post_input_action(const std::shared_ptr<uhd::rfnoc::action_info>&, const size_t) {}
    void post_output_action(const std::shared_ptr<uhd::rfnoc::action_info>&, const size_t) {}
#endif
    uhd::device_addr_t get_stream_info(const size_t) const { return {}; }

protected:
    const size_t _chains;
    Connection _data, _control;
};

struct Receiver : Streamer<uhd::rx_streamer> {
    using Streamer::Streamer;

    void issue_stream_cmd(const uhd::stream_cmd_t& order) override {
        const char mode = order.stream_mode;
        _control.ask(line("capture", mode, order.num_samps, !order.stream_now, order.time_spec.get_real_secs()));
    }

    size_t recv(const buffs_type& rows, const size_t most, uhd::rx_metadata_t& about, const double timeout,
                const bool one_packet) override {
        Reply reply = _data.ask(line("receive", one_packet ? std::min(most, PACKET_SAMPLES) : most, timeout));
        const size_t bytes = reply.samples.size() / _chains;
        about.reset();
        about.error_code = uhd::rx_metadata_t::error_code_t(reply.next<int>());
        about.has_time_spec = bytes > 0;
        about.time_spec = reply.time();
        about.end_of_burst = reply.next<bool>();
        for (size_t chain = 0; chain < _chains; chain++)
            std::memcpy(rows[chain], reply.samples.data() + chain * bytes, bytes);
        return bytes / SAMPLE_BYTES;
    }
};

struct Transmitter : Streamer<uhd::tx_streamer> {
    using Streamer::Streamer;

    size_t send(const buffs_type& rows, const size_t count, const uhd::tx_metadata_t& about,
                const double timeout) override {
        string samples;
        for (size_t chain = 0; count && chain < _chains; chain++)
            samples.append(static_cast<const char*>(rows[chain]), count * SAMPLE_BYTES);
        const double start = about.time_spec.get_real_secs();
        return _data.ask(line("send", about.has_time_spec, start, about.end_of_burst, timeout), samples).next<size_t>();
    }

    bool recv_async_msg(uhd::async_metadata_t& about, double timeout) override {
        Reply reply = _control.ask(line("event", timeout));
        const int code = reply.next<int>();
        if (!code) return false;
        about.event_code = uhd::async_metadata_t::event_code_t(code);
        about.channel = reply.next<size_t>();
        about.has_time_spec = true;
        about.time_spec = reply.time();
        return true;
    }
};

class Board : public uhd::device {
public:
    explicit Board(const uhd::device_addr_t& args) : _port(args.cast<int>("port", 0)), _control(_port) {
        _control.ask(line("open", args.get("master_clock_rate", "0"), args.get("num_recv_frames", "16"),
                          args.get("num_send_frames", "16")));
        _type = USRP;
        _tree = uhd::property_tree::make();
        const string root = "/mboards/0/";
        uhd::usrp::mboard_eeprom_t eeprom;
        eeprom["serial"] = args["serial"];
        constant<string>("/name", "Emulated B-Series Device");
        constant<string>(root + "name", "emulated B210");
        constant(root + "eeprom", eeprom);
        forward<double>(root + "tick_rate", "master_clock");
        forward<string>(root + "clock_source/value", "clock_source");
        forward<string>(root + "time_source/value", "time_source");
        for (const string which : {"now", "pps"})
            _tree->create<uhd::time_spec_t>(root + "time/" + which)
                .set_publisher([=] { return get(which).time(); })
                .add_coerced_subscriber([=](const uhd::time_spec_t& time) { set(which, time.get_real_secs()); });
        _tree->create<uhd::sensor_value_t>(root + "sensors/ref_locked").set_publisher([=] {
            return uhd::sensor_value_t("Ref", get("ref_locked").next<bool>(), "locked", "unlocked");
        });
        for (const string way : {"rx", "tx"}) {
            constant(root + way + "_subdev_spec", uhd::usrp::subdev_spec_t("A:A A:B"));
            constant(root + "dboards/A/" + way + "_eeprom", uhd::usrp::dboard_eeprom_t());
            constant(root + way + "_codecs/A/gains", 0);
            add_chain(root, way, "0", "A");
            add_chain(root, way, "1", "B");
        }
    }

    // The reply tells that the board is free, so that it can be opened again at once.
    ~Board() override {
        try {
            _control.ask("close");
        } catch (const uhd::exception&) {
        }
    }

    uhd::rx_streamer::sptr get_rx_stream(const uhd::stream_args_t& args) override {
        return std::make_shared<Receiver>(_port, "rx", args);
    }
    uhd::tx_streamer::sptr get_tx_stream(const uhd::stream_args_t& args) override {
        return std::make_shared<Transmitter>(_port, "tx", args);
    }
    bool recv_async_msg(uhd::async_metadata_t&, double) override {
        throw uhd::not_implemented_error("ask the transmit streamer for its messages");
    }

private:
    void add_chain(const string& root, const string& way, const string& chain, const string& letter) {
        const string digital = root + way + "_dsps/" + chain + "/", key = way + "/" + chain + "/";
        const string front = root + "dboards/A/" + way + "_frontends/" + letter + "/";
        constant<string>(front + "name", "FE-" + way + chain);
        forward<double>(digital + "rate/value", key + "rate");
        forward<double>(digital + "freq/value", key + "shift");
        forward<double>(front + "freq/value", key + "carrier");
        forward<double>(front + "bandwidth/value", key + "bandwidth");
        forward<double>(front + "gains/PGA/value", key + "gain");
        forward<string>(front + "antenna/value", key + "antenna");
        constant(digital + "freq/range", uhd::meta_range_t(0.0, 0.0));
        for (const auto& [path, name] : {std::pair{"freq", "carrier"}, std::pair{"gains/PGA", "gain"}}) {
            Reply range = _control.ask(line("range", way, name));
            const double lowest = range.next<double>(), highest = range.next<double>();
            constant(front + path + "/range", uhd::meta_range_t(lowest, highest, range.next<double>()));
        }
        if (way == "tx") return;
        forward<bool>(front + "gain/agc/enable", key + "agc");
        forward<bool>(front + "iq_balance/enable", key + "iq_balance");
        _tree->create<uhd::sensor_value_t>(front + "sensors/temp").set_publisher([=] {
            return uhd::sensor_value_t("temp", get("temperature").next<double>(), "C");
        });
    }

    template <class T> void constant(const string& path, const T& value) { _tree->create<T>(path).set(value); }

    template <class T> void forward(const string& path, const string& key) {
        _tree->create<T>(path)
            .set_publisher([=] { return get(key).template next<T>(); })
            .add_coerced_subscriber([=](const T& value) { set(key, value); });
    }

    Reply get(const string& key) { return _control.ask(line("get", key)); }
    template <class T> void set(const string& key, const T& value) { _control.ask(line("set", key, value)); }

    const int _port;
    Connection _control;
};

// It answers only to its own type, with a serial and a port, and looks nowhere else.
uhd::device_addrs_t find_board(const uhd::device_addr_t& hint) {
    if (hint.get("type", "") != "asymimo_emulated" || !hint.has_key("serial") || !hint.has_key("port")) return {};
    try {
        if (Connection(hint.cast<int>("port", 0)).ask("get serial").next<string>() == hint["serial"]) return {hint};
    } catch (const uhd::exception&) {
    }
    return {};
}

__attribute__((constructor)) void register_board() {
    const auto make = [](const uhd::device_addr_t& args) { return std::make_shared<Board>(args); };
    uhd::device::register_device(find_board, make, uhd::device::USRP);
}

}  // namespace
