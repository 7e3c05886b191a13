// A SoapySDR module whose radios are servers on loopback: driver=bia_virtual,addr=127.0.0.1:PORT.
//
// The server holds every setting (see unit.py). This end only splits its buffers into the small,
// uneven pieces that real modules return. A request is a line, then any samples. So is a reply,
// and one that begins with "!" is an error.

#include <SoapySDR/Device.hpp>
#include <SoapySDR/Registry.hpp>

#include <arpa/inet.h>
#include <netinet/tcp.h>
#include <sys/socket.h>
#include <unistd.h>

#include <algorithm>
#include <cerrno>
#include <cmath>
#include <complex>
#include <cstdio>
#include <iterator>
#include <memory>
#include <mutex>
#include <sstream>
#include <stdexcept>
#include <utility>

namespace {

using Sample = std::complex<float>;
using SoapySDR::Kwargs;
using std::string;

constexpr size_t MTU = 1020; // In samples. It divides no buffer's length.
constexpr time_t TIMEOUT_S = 120; // This only keeps a stuck server from hanging its client.

class Connection {
public:
    explicit Connection(int port) : socket_(socket(AF_INET, SOCK_STREAM | SOCK_CLOEXEC, 0)) {
        sockaddr_in address{};
        address.sin_family = AF_INET;
        address.sin_port = htons(port);
        address.sin_addr.s_addr = htonl(INADDR_LOOPBACK);
        if (connect(socket_, reinterpret_cast<sockaddr *>(&address), sizeof address)) {
            close(socket_);
            throw std::runtime_error("no device found");
        }
        const int on = 1;
        const timeval timeout{TIMEOUT_S, 0};
        setsockopt(socket_, IPPROTO_TCP, TCP_NODELAY, &on, sizeof on);
        setsockopt(socket_, SOL_SOCKET, SO_RCVTIMEO, &timeout, sizeof timeout);
    }
    Connection(const Connection &) = delete;
    ~Connection() { close(socket_); }

    template <class... Tokens> string ask(const Tokens &...tokens) {
        const std::lock_guard<std::mutex> hold(mutex_);
        request(tokens...);
        return reply();
    }

    template <class... Tokens> void request(const Tokens &...tokens) {
        std::ostringstream line;
        line.precision(17);
        ((line << tokens << ' '), ...) << '\n';
        put(line.str().data(), line.str().size());
    }

    string reply() {
        string line;
        for (char letter; get(&letter, 1), letter != '\n';) line += letter;
        if (line[0] == '!') throw std::runtime_error(line.substr(1));
        return line;
    }

    void put(const void *data, size_t size) {
        auto *bytes = static_cast<const char *>(data);
        move(size, [&](size_t at) { return send(socket_, bytes + at, size - at, MSG_NOSIGNAL); });
    }

    void get(void *data, size_t size) {
        auto *bytes = static_cast<char *>(data);
        move(size, [&](size_t at) { return recv(socket_, bytes + at, size - at, 0); });
    }

private:
    template <class Step> void move(size_t size, Step step) {
        for (size_t done = 0; done < size;) {
            const ssize_t count = step(done);
            if (count > 0) {
                done += count;
            } else if (count == 0 || errno != EINTR) {
                shutdown(socket_, SHUT_RDWR); // A late reply must not answer the next request.
                throw std::runtime_error("the device has gone");
            }
        }
    }

    const int socket_;
    std::mutex mutex_;
};

// Holds one of the server's buffers in transit, with its channels one after another.
struct Stream {
    Stream(int port, int direction, size_t channels, const string &queue_samples, int calibrates)
        : server(port), direction(direction), channels(channels),
          length(std::stoul(server.ask("open", direction, channels, queue_samples, calibrates))),
          samples(channels * length), at(direction == SOAPY_SDR_RX ? length : 0) {}

    // A piece never exceeds the MTU, and every third one has a pseudorandom smaller length.
    size_t piece(size_t wanted) {
        const size_t most = ++calls % 3 ? MTU : 1 + calls * 389 % MTU;
        return std::min({wanted, most, length - at});
    }

    // Sends the buffer if it is full. Returns 0 or one of the library's error codes.
    int push(long timeout_us) {
        if (at < length) return 0;
        server.request("write", timeout_us);
        server.put(samples.data(), samples.size() * sizeof(Sample));
        int code = 0, reported = 0;
        std::istringstream(server.reply()) >> code >> reported;
        if (reported) event = reported;
        if (!code) at = 0;
        return code;
    }

    // Fetches the next buffer if this one is used up.
    int pull(long timeout_us) {
        if (at < length) return 0;
        int code = 0;
        std::istringstream(server.ask("read", timeout_us)) >> code >> start_ns >> sample_ns;
        if (code) return code;
        server.get(samples.data(), samples.size() * sizeof(Sample));
        at = 0;
        return 0;
    }

    Connection server;
    const int direction;
    const size_t channels, length;
    std::vector<Sample> samples;
    size_t at, calls = 0;
    long long start_ns = 0;
    double sample_ns = 0;
    int event = SOAPY_SDR_TIMEOUT; // This code means that there is none.
};

Stream &opened(SoapySDR::Stream *handle) { return *reinterpret_cast<Stream *>(handle); }

string option(const Kwargs &options, const string &key, const string &otherwise) {
    return options.count(key) ? options.at(key) : otherwise;
}

// What is not overridden, such as setFrequencyCorrection, succeeds and does nothing.
class Radio : public SoapySDR::Device {
public:
    Radio(int port, const Kwargs &options)
        : port_(port), link_(port),
          serial_(link_.ask("claim", option(options, "num_send_frames", "16"), // As UHD.
                            option(options, "num_recv_frames", "16"))) {}

    ~Radio() override {
        try {
            link_.ask("release");
        } catch (const std::runtime_error &) { // A destructor cannot report a lost server.
        }
    }

    string getDriverKey() const override { return "bia_virtual"; }
    string getHardwareKey() const override { return "Virtual SoapySDR radio"; }
    Kwargs getHardwareInfo() const override { return {{"serial", serial_}}; }
    size_t getNumChannels(int way) const override { return number("channels", way); }

    long long getHardwareTime(const string &) const override { return std::stoll(get("time")); }

    std::vector<string> listClockSources() const override { return choices("clock", 0); }
    std::vector<string> listAntennas(int way, size_t) const override {
        return choices("antenna", way);
    }
    void setClockSource(const string &name) override { set("clock", 0, 0, name); }
    string getClockSource() const override { return get("clock"); }
    void setAntenna(int way, size_t n, const string &name) override { set("antenna", way, n, name); }
    string getAntenna(int way, size_t n) const override { return get("antenna", way, n); }

    bool hasGainMode(int way, size_t) const override { return way == SOAPY_SDR_RX; }
    void setGainMode(int way, size_t n, bool on) override { set("automatic", way, n, on); }
    bool getGainMode(int way, size_t n) const override { return number("automatic", way, n); }
    bool hasDCOffsetMode(int way, size_t) const override { return way == SOAPY_SDR_RX; }
    void setDCOffsetMode(int way, size_t n, bool on) override { set("dc_tracking", way, n, on); }
    bool getDCOffsetMode(int way, size_t n) const override { return number("dc_tracking", way, n); }
    // As on a B2x0, hasIQBalanceMode is false. The C interface's setIQBalanceMode arrives here.
    void setIQBalance(int way, size_t n, const std::complex<double> &correction) override {
        set("iq_correction", way, n, std::abs(correction));
    }

    void setGain(int way, size_t n, double db) override { set("gain", way, n, db); }
    double getGain(int way, size_t n) const override { return number("gain", way, n); }
    SoapySDR::Range getGainRange(int way, size_t) const override { return range("gain", way); }

    void setFrequency(int way, size_t n, double hz, const Kwargs &) override {
        set("carrier", way, n, hz);
    }
    void setFrequency(int way, size_t n, const string &part, double hz, const Kwargs &) override {
        if (part != "RF") throw std::runtime_error("the only component is RF");
        set("lo", way, n, hz);
    }
    double getFrequency(int way, size_t n) const override { return number("carrier", way, n); }
    void setSampleRate(int way, size_t n, double hz) override { set("rate", way, n, hz); }
    double getSampleRate(int way, size_t n) const override { return number("rate", way, n); }
    void setBandwidth(int way, size_t n, double hz) override { set("bandwidth", way, n, hz); }
    double getBandwidth(int way, size_t n) const override { return number("bandwidth", way, n); }
    SoapySDR::RangeList getBandwidthRange(int way, size_t) const override {
        return {range("bandwidth", way)};
    }

    string getNativeStreamFormat(int, size_t, double &full_scale) const override {
        full_scale = 2048;
        return "CS16";
    }

    SoapySDR::Stream *setupStream(int way, const string &format, const std::vector<size_t> &channels,
                                  const Kwargs &options) override {
        if (format != "CF32") throw std::runtime_error("the only format is CF32");
        const string queue = option(options, "bufferLength", "4194304"); // As LimeSuite.
        const bool calibrates = option(options, "skipCal", "false") != "true";
        auto *stream =
            new Stream(port_, way, std::max<size_t>(channels.size(), 1), queue, calibrates);
        return reinterpret_cast<SoapySDR::Stream *>(stream);
    }

    void closeStream(SoapySDR::Stream *handle) override {
        const std::unique_ptr<Stream> stream(&opened(handle));
        stream->server.ask("close");
    }

    size_t getStreamMTU(SoapySDR::Stream *) const override { return MTU; }

    int activateStream(SoapySDR::Stream *handle, int flags, long long, size_t count) override {
        if (flags || count) return SOAPY_SDR_NOT_SUPPORTED;
        return std::stoi(opened(handle).server.ask("start"));
    }

    int deactivateStream(SoapySDR::Stream *handle, int, long long) override {
        return std::stoi(opened(handle).server.ask("stop"));
    }

    int writeStream(SoapySDR::Stream *handle, const void *const *rows, size_t wanted, int &flags,
                    long long time_ns, long timeout_us) override {
        Stream &stream = opened(handle);
        const int given = std::exchange(flags, 0);
        if (const int code = stream.push(timeout_us)) return code;
        const size_t count = stream.piece(wanted);
        if (given & SOAPY_SDR_HAS_TIME) stream.server.ask("mark", stream.at, time_ns);
        for (size_t n = 0; n < stream.channels; n++)
            std::copy_n(static_cast<const Sample *>(rows[n]), count,
                        &stream.samples[n * stream.length + stream.at]);
        stream.at += count;
        if (given & SOAPY_SDR_END_BURST && count == wanted) stream.server.ask("mark", stream.at);
        stream.push(timeout_us); // If this fails, the next call retries and reports it.
        return count;
    }

    int readStream(SoapySDR::Stream *handle, void *const *rows, size_t wanted, int &flags,
                   long long &time_ns, long timeout_us) override {
        Stream &stream = opened(handle);
        flags = 0;
        if (const int code = stream.pull(timeout_us)) return code;
        const size_t count = stream.piece(wanted);
        std::copy_n(&stream.samples[stream.at], count, static_cast<Sample *>(rows[0]));
        flags = SOAPY_SDR_HAS_TIME;
        time_ns = stream.start_ns + std::llround(stream.at * stream.sample_ns);
        stream.at += count;
        return count;
    }

    int readStreamStatus(SoapySDR::Stream *handle, size_t &, int &, long long &, long) override {
        Stream &stream = opened(handle);
        if (stream.direction == SOAPY_SDR_RX) return SOAPY_SDR_NOT_SUPPORTED;
        return std::exchange(stream.event, SOAPY_SDR_TIMEOUT);
    }

private:
    template <class Value> void set(const char *name, int way, size_t n, const Value &value) {
        link_.ask("set", name, way, n, value);
    }
    string get(const char *name, int way = 0, size_t n = 0) const {
        return link_.ask("get", name, way, n);
    }
    double number(const char *name, int way, size_t n = 0) const {
        double value = 0;
        std::istringstream(get(name, way, n)) >> value;
        return value;
    }
    std::vector<string> choices(const char *name, int way) const {
        std::istringstream names(link_.ask("choices", name, way));
        return {std::istream_iterator<string>(names), {}};
    }
    SoapySDR::Range range(const char *name, int way) const {
        double low = 0, high = 0, step = 0;
        std::istringstream(link_.ask("range", name, way)) >> low >> high >> step;
        return {low, high, step};
    }

    const int port_;
    mutable Connection link_;
    const string serial_;
};

// There is no search: only the radio at the given address is found.
SoapySDR::KwargsList find(const Kwargs &wanted) {
    if (!wanted.count("addr")) return {};
    return {{{"addr", wanted.at("addr")}}};
}

SoapySDR::Device *make(const Kwargs &found) {
    int port = 0;
    if (!found.count("addr") || std::sscanf(found.at("addr").c_str(), "127.0.0.1:%5d", &port) != 1 ||
        port < 1 || port > 0xFFFF)
        throw std::runtime_error("a virtual radio is at addr=127.0.0.1:PORT");
    return new Radio(port, found);
}

const SoapySDR::Registry registered("bia_virtual", find, make, SOAPY_SDR_ABI_VERSION);

} // namespace
