// A rooted spanning tree whose subtrees can be moved: the basis of the network simplex.
#pragma once

#include "../base/arrays.hpp"

#include <stdexcept>
#include <string>

namespace pot_accel::exact {

using Node = std::int32_t;

/// A count of points or of pairs. They are numbered in 32 bits, which keeps the basis in cache.
inline std::int32_t checked_count(Index count, const char *things) {
    constexpr Index most = std::numeric_limits<std::int32_t>::max() - 2; // The root needs two.
    if (count > most) {
        throw std::length_error("The simplex takes at most " + std::to_string(most) + " " + things +
                                ", got " + std::to_string(count) + ".");
    }
    return static_cast<std::int32_t>(count);
}

/// What joins a node to its parent.
struct Link {
    double flow = 0;
    std::int32_t arc = 0;
    bool points_up = false;
};

/// The nodes form a ring in depth-first order, so that each subtree is one stretch of it.
class Tree {
  public:
    /// A star, whose root is the node `leaves`.
    explicit Tree(Node leaves) : root(leaves), nodes_(leaves + 1), next_(leaves + 1) {
        for (Node node = 0; node <= root; ++node) {
            nodes_[node] = {{}, root, 1, node, none};
        }
        for (Node node = 0; node <= root; ++node) {
            chain(node, node == root ? 0 : node + 1);
        }
        nodes_[root].parent = none;
        nodes_[root].size = leaves + 1;
        nodes_[root].last = leaves - 1;
    }

    Link &link(Node node) { return nodes_[node].link; }
    const Link &link(Node node) const { return nodes_[node].link; }
    Node parent(Node node) const { return nodes_[node].parent; }
    Node next(Node node) const { return next_[node]; }
    /// The number of nodes in a subtree, and the last of them.
    Node size(Node node) const { return nodes_[node].size; }
    Node last(Node node) const { return nodes_[node].last; }

    /// Give the nodes these parents. `order` has all but the root, each before its parent.
    void rebuild(Span<const Node> order, Span<const Node> parents) {
        for (Node node = 0; node <= root; ++node) {
            nodes_[node].size = 1;
        }
        for (const Node node : order) {
            nodes_[node].parent = parents[node];
            nodes_[parents[node]].size += size(node);
        }
        Buffer<Node> ring(root + 1), next_free(root + 1);
        ring[0] = root;
        next_free[root] = 1;
        for (Index k = order.size() - 1; k >= 0; --k) {
            const Node node = order[k], place = next_free[parents[node]];
            next_free[parents[node]] += size(node);
            next_free[node] = place + 1;
            ring[place] = node;
        }
        for (Node place = 0; place <= root; ++place) {
            chain(ring[place], ring[place == root ? 0 : place + 1]);
            nodes_[ring[place]].last = ring[place + size(ring[place]) - 1];
        }
    }

    /// Cut off the subtree of `old_top`, and hang it by its node `new_top` under `host`. `apex` is
    /// the lowest node above both the old place and the new.
    void move(Node old_top, Node new_top, Node host, Node apex, Link link) {
        const Node count = size(old_top);
        resize_up_to(apex, parent(old_top), -count);
        resize_up_to(apex, host, count);
        unchain(old_top);
        const Node end = reorder(new_top, old_top);
        reverse_path(new_top, old_top, end, host, link);
        chain(end, next(host));
        chain(host, new_top);
        replace_last(host, host, end);
    }

    Node root;

  private:
    static constexpr Node none = -1;

    struct Entry {
        Link link;
        Node parent = none, size = 1, last = none, previous = none;
    };

    Node previous(Node node) const { return nodes_[node].previous; }

    void chain(Node first, Node second) {
        next_[first] = second;
        nodes_[second].previous = first;
    }

    void resize_up_to(Node apex, Node node, Node change) {
        for (; node != apex; node = parent(node)) {
            nodes_[node].size += change;
        }
    }

    /// From `node` upwards, for as long as subtrees end in `old_last`.
    void replace_last(Node node, Node old_last, Node new_last) {
        for (; node != none && last(node) == old_last; node = parent(node)) {
            nodes_[node].last = new_last;
        }
    }

    void unchain(Node top) {
        chain(previous(top), next(last(top)));
        replace_last(parent(top), last(top), previous(top));
    }

    /// Chain a subtree in the order that it has when `new_top` is its top. Returns its last node.
    ///
    /// Each node on the way up to `old_top` follows, with the stretches of its subtree that lie
    /// before and after that of the child from which the way came.
    Node reorder(Node new_top, Node old_top) {
        Node end = last(new_top), before = previous(new_top), after = next(end);
        for (Node child = new_top; child != old_top; child = parent(child)) {
            const Node node = parent(child), before_node = previous(node);
            chain(end, node);
            end = before;
            if (last(node) != last(child)) {
                const Node after_node = next(last(node));
                chain(end, after);
                end = last(node);
                after = after_node;
            }
            before = before_node;
        }
        return end;
    }

    /// Make each node on the way from `new_top` to `old_top` the child of the one before it.
    void reverse_path(Node new_top, Node old_top, Node end, Node host, Link link) {
        const Node count = size(old_top), stop = parent(old_top);
        Node size_below = 0;
        for (Node node = new_top; node != stop;) {
            Entry &entry = nodes_[node];
            std::swap(entry.link, link);
            link.points_up = !link.points_up;
            size_below = std::exchange(entry.size, count - size_below);
            entry.last = end;
            const Node above = std::exchange(entry.parent, host);
            host = std::exchange(node, above);
        }
    }

    Buffer<Entry> nodes_;
    Buffer<Node> next_; // apart from the rest, so that a walk through a subtree reads little
};

} // namespace pot_accel::exact
